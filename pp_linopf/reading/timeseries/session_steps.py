"""The steps that each charging session touches, and the power that it takes in them if it charges on arrival."""

import numpy as np

from pp_linopf.arrays import Array
from pp_linopf.errors import listed, warn
from pp_linopf.reading.tables import Tables
from pp_linopf.reading.timeseries.charging import HOSTS, ChargingSessions, steps_touched

WITHOUT_SUPPLY = "its load is out of service or not supplied, so it cannot get its energy"

_SAME_ENERGY = 0.01
"""Two amounts that differ by less than this share of a session's energy are worth no warning."""


class SessionSteps:
    """Each pair of a `session` and a `step` that it touches, and the charge `point` that it uses.

    `start` and `end` are the times from the arrival to the step's edges, in steps, as far as the vehicle is there.
    Sessions at one load and phase share a point, unless they touch the same step.
    """

    def __init__(self, sessions: ChargingSessions) -> None:
        self.sessions, in_time = sessions, np.argsort(sessions.clock, kind="stable")
        first, last = steps_touched(sessions.clock[in_time], sessions.arrival, sessions.departure)
        active = np.flatnonzero(sessions.active & (first <= last))
        point_of, first_session = np.zeros(len(first), np.intp), list[int]()
        busy_until: dict[tuple[str, int, int], dict[int, int]] = {}
        for session in active[np.argsort(first[active], kind="stable")].tolist():
            host = sessions.table[session], sessions.row[session], sessions.phase[session]
            points = busy_until.setdefault(host, {})
            point = next((point for point, until in points.items() if until < first[session]), len(first_session))
            if point == len(first_session):
                first_session.append(session)
            point_of[session], points[point] = point, last[session]
        counts = last[active] - first[active] + 1
        self.session, self.first_session = np.repeat(active, counts), np.array(first_session, np.intp)
        within = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
        self.step, self.point = in_time[first[self.session] + within], point_of[self.session]
        self.length = (sessions.departure - sessions.arrival)[self.session]
        since_arrival = sessions.clock[self.step] - sessions.arrival[self.session]
        self.start, self.end = (np.clip(since_arrival + edge, 0.0, self.length) for edge in (0, 1))

    def table(self, values: Array, vacant: float) -> Array:
        """As steps x points."""
        table = np.full((len(self.sessions.clock), len(self.first_session)), vacant, values.dtype)
        table[self.step, self.point] = values
        return table

    def at_loads_out_of_service(self, tables: Tables) -> Array:
        """Marks the sessions whose load is out of service at any of their steps."""
        sessions, marked = self.sessions, np.zeros(len(self.sessions.active), bool)
        for name in HOSTS:
            mine, table = sessions.table[self.session] == name, tables[name]
            is_out = np.broadcast_to(table.idles | ~table.live, (len(sessions.clock), table.size))
            marked[self.session[mine][is_out[self.step[mine], sessions.row[self.session[mine]]]]] = True
        return marked

    def taken_on_arrival(self, step_h: float) -> Array:
        """The energy drawn in each pair's step. A `min_p_mw` above 0 is drawn until departure."""
        sessions, own = self.sessions, self.session
        least = np.maximum(sessions.p_min[own], 0.0)
        remaining = sessions.energy[own] / sessions.efficiency[own] - least * self.length * step_h
        before, after = (
            least * steps * step_h + np.minimum(remaining, (sessions.p_max[own] - least) * steps * step_h)
            for steps in (self.start, self.end)
        )
        return np.asarray(after - before)


def warn_of_cut_sessions(sessions: ChargingSessions, step_h: float) -> None:
    """Warn of sessions that cross an end of the horizon: studies differ in how much of their energy they put inside."""
    pairs, from_grid = SessionSteps(sessions), sessions.energy / sessions.efficiency
    scheduled = from_grid * np.bincount(pairs.session, (pairs.end - pairs.start) / pairs.length, len(from_grid))
    on_arrival = np.bincount(pairs.session, pairs.taken_on_arrival(step_h), len(from_grid))
    if (differs := np.abs(scheduled - on_arrival) > _SAME_ENERGY * from_grid).any():
        warn(
            f"charging {listed(sessions.index[differs])}: the horizon cuts the session. Within it, these take "
            f"{on_arrival[differs].sum():.4g} MWh if they charge on arrival, as in run_pf_series, but "
            f"{scheduled[differs].sum():.4g} MWh, in proportion to time, if they are scheduled. To compare the two, "
            "let the horizon cover the sessions, or cut their times and e_mwh to it"
        )
