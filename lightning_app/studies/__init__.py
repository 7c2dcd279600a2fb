"""Reproducing papers and auditing rules: experiments, claims and pages."""
