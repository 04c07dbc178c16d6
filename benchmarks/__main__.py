"""`python -m benchmarks` compares methods on tasks, or runs the measurement that it names."""

import sys
from importlib import import_module

from benchmarks import SUBCOMMANDS


def main(words: list[str]) -> None:
    # Only the chosen module is imported: `speed` measures the memory of a study without torch,
    # and half of `emukit` runs in an environment without the package.
    if words and words[0] in SUBCOMMANDS:
        import_module(f"benchmarks.{SUBCOMMANDS[words[0]]}").main(words[1:])
    else:
        import_module("benchmarks.compare").main(words)


if __name__ == "__main__":
    main(sys.argv[1:])
