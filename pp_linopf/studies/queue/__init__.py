"""A queue of connection requests. Read `offers.py` first, which lists the steps by which one is answered.

- What is asked: `requests`, `places`.
- What a request finds in place: `state`, `network`, `tolerated`, `grants`.
- How much fits: `checks`, `feeders`, `capacity`, `security`, `reinforcing`.
- In and out: `run`, `cautions`, `reporting`.
"""
