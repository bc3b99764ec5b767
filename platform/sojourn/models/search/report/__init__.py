"""The search model's part of the report.

report.py    its sections
findings.py  the sentences at the top of the page
"""
