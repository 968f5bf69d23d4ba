"""From trials to answers: metrics, intervals, stopping rules, files, tables and plots."""
