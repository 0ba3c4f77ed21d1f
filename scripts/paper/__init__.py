"""The sections of reproduce_paper.py, each with `run(report, quick)`, and the README's picture."""
