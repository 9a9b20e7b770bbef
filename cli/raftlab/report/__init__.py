"""The pages, report.html and plan.html. Neither needs another file or a network.

`run_data` loads the runs, `findings` and `model_findings` state what they show, `tables` and
`gallery` prepare the tables and figures, and `page` puts the report together. `plan_page` and
`plan_charts` do that for a plan, and `rendering` fills the Jinja `templates` of both.
"""
