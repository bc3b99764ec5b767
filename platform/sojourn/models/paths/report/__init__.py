"""The paths model's part of the report.

report     the findings, the chains, the states and the flows
accuracy   how well the model predicts, beside the baselines
figures    the flow diagram and the table of transitions
"""
