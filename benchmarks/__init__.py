"""The measurements behind docs/benchmarks.md. They are not part of the installed package."""

# Each names a module with a `main(words)`.
SUBCOMMANDS = {
    "ablation": "ablation",
    "emukit": "emukit_fits",
    "extras": "extras",
    "kill": "kill",
    "loads": "loads",
    "logs": "mangled_logs",
    "peers": "peers.command",
    "speed": "speed",
    "study_ablation": "study_ablation",
}
