"""fpe doctor"""

import argparse

from fpe_internal.doctor.checks import findings


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "Each line is ok, warn, FAIL or skip. The exit code is 1 if any is FAIL."


def main(arguments: argparse.Namespace) -> int:
    failed = False
    for name, finding in findings():
        print(f"{finding.status:<5}{name:<10} {finding.text}", flush=True)
        failed |= finding.status == "FAIL"
    return int(failed)
