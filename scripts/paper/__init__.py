"""The sections of reproduce_paper.py. Each has `run(report, quick)`."""
