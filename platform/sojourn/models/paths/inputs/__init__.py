"""What the paths model reads.

tables          the columns, the checks of the rows, and the counts of summary.json
rule_coverage   for `sojourn check`, how many views each URL rule matches
"""
