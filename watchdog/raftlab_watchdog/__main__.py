"""`python -m raftlab_watchdog FILE`: the watchdog without the rest of the raftlab command."""

import argparse
import sys
from pathlib import Path

from raftlab_records.errors import RaftlabError
from raftlab_watchdog.program import check, serve


def main() -> int:
    parser = argparse.ArgumentParser(
        prog="python -m raftlab_watchdog", description="Watch a controller and repair it."
    )
    parser.add_argument("file", type=Path, help="the settings file")
    parser.add_argument("--dry-run", action="store_true", help="say what would be done")
    parser.add_argument("--check", action="store_true", help="try each login and file, and exit")
    parser.add_argument("--exit-with-stdin", action="store_true", help="end when input closes")
    arguments = parser.parse_args()
    try:
        if arguments.check:
            return 0 if check(arguments.file) else 1
        serve(arguments.file, dry_run=arguments.dry_run, exit_with_stdin=arguments.exit_with_stdin)
    except RaftlabError as error:
        print(f"error: {error}", file=sys.stderr)
        return error.exit_code
    except KeyboardInterrupt:
        return 130
    return 0


if __name__ == "__main__":
    sys.exit(main())
