"""Files and frames to a cohort Dataset. The only place that parses input. It refuses, and gives no advice."""
