"""The speed of fitting, planning and the report, and how often the comparison's verdict errs."""
