"""The report: one page with the verdict, the scores and the figures."""
