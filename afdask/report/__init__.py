"""The outputs of a result: its tables, its figures and the HTML report."""
