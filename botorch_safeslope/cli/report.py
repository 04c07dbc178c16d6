"""The command that writes the HTML report."""

from __future__ import annotations

from argparse import Namespace
from pathlib import Path

from botorch_safeslope.cli.replies import Reply
from botorch_safeslope.cli.transfer import require_replaceable
from botorch_safeslope.errors import SimulatorError, warn
from botorch_safeslope.plotting import write_report
from botorch_safeslope.study.journal import is_journal
from botorch_safeslope.study.study import Study
from botorch_safeslope.study.study_file import read_study_file


def report(options: Namespace) -> Reply:
    source, output = Path(options.source).expanduser(), options.output
    if output is not None:
        require_replaceable(Path(output).expanduser(), options.source)
    if ".toml" in map(str.lower, source.suffixes) and not is_journal(source):
        study = Study.load(source)
        study.engine.save_settings()
        try:
            study.engine.outlook()
        except SimulatorError as error:
            warn(f"The status could not be brought up to date. {error}")
        output = output or source.with_suffix(".html")
        source = read_study_file(source).arguments["journal"]
    return Reply(f"Wrote {write_report(source, output)}")
