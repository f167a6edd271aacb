"""A rollout of PV, cars or heat pumps at random customers. Read `verdicts.py` first, which lists the steps for a grid.

- What is asked: `forecast`, `fleet`.
- One grid: `one_grid`, `draws`, `flows`, `screening`, `verdicts`, `building`, `costs`.
- In and out: `run`, `cautions`, `result`, `tables`, `verifying`.
"""
