"""Least-cost grid reinforcement. Read `search.py` first, which lists the steps of the method.

- What can be built: `catalogue`, `feeders`, `candidates`, `building`, `plans`, `economics`.
- Whether a plan holds: `conditions`, `stage`, `curtailing`, `security`, `whole_horizon`, `all_faults`, `planner`.
- The linear model and its program: `upgrades`, `layouts`, `linear_model`, `program`, `levels`, `proposing`.
- The steps of the search: `mending`, `improving`, `layout_search`, `rules`, `enumeration`, `necessity`, `effort`.
- In and out: `reading`, `reporting`, `run`, and for other studies `cheapest`.
"""
