"""The measurements behind docs/benchmarks.md. They are not part of the installed package."""

# Each is a module with a `main(words)`.
SUBCOMMANDS = ("ablation", "extras", "kill", "peers", "speed", "study_ablation")
