"""Figures quoted from the paper's Tables 1 and 2. They were measured on centred problems."""

from typing import NamedTuple


class Table1(NamedTuple):
    """Budgets and mean best values. SWA's mean is 0 throughout, and SDM has SWA's budget."""

    budget: int
    sdm: float
    ea_budget: int
    ea: float


class Table2(NamedTuple):
    """SWA's budget and mean IGDs. NSGA-II and MOEA/D had `PEER_BUDGET`."""

    budget: int
    swa: float
    sdm: float
    nsga2: float
    moead: float


TABLE_1 = {
    ("SF1", 10): Table1(800, 3.345, 12_000, 8.921e-11),
    ("SF1", 50): Table1(1_000, 10.23, 100_000, 9.221e-7),
    ("SF1", 100): Table1(1_200, 34.23, 300_000, 1.235),
    ("SF2", 10): Table1(800, 0.357, 12_000, 4.527e-9),
    ("SF2", 50): Table1(1_000, 1.534, 100_000, 8.378e-4),
    ("SF2", 100): Table1(1_200, 1.589, 300_000, 6.362e-2),
    ("SF3", 10): Table1(1_200, 2.247, 12_000, 5.216e-6),
    ("SF3", 50): Table1(1_500, 7.372, 100_000, 4.763e-3),
    ("SF3", 100): Table1(2_000, 8.251, 300_000, 2.317),
    ("SF4", 10): Table1(1_200, 0.379, 12_000, 7.582e-8),
    ("SF4", 50): Table1(1_500, 1.003, 100_000, 6.317e-5),
    ("SF4", 100): Table1(2_000, 1.421, 300_000, 0.368),
}
TABLE_2 = {
    ("MF1", 10): Table2(2_000, 0.0025, 1.2802, 0.0068, 0.0035),
    ("MF1", 50): Table2(3_000, 0.0033, 2.9028, 0.0073, 0.0053),
    ("MF2", 10): Table2(2_000, 0.0020, 1.3729, 0.0047, 0.0021),
    ("MF2", 50): Table2(3_000, 0.0020, 1.8037, 0.0050, 0.0023),
    ("MF3", 10): Table2(2_000, 0.0035, 0.9048, 0.0039, 0.0035),
    ("MF3", 50): Table2(3_000, 0.0038, 1.0948, 0.0058, 0.0068),
    ("MF4", 10): Table2(6_000, 0.0257, 1.0649, 0.0429, 0.0328),
    ("MF4", 50): Table2(9_000, 0.0263, 2.8303, 0.0501, 0.0319),
    ("MF5", 10): Table2(6_000, 0.0487, 1.9048, 0.0581, 0.0507),
    ("MF5", 50): Table2(9_000, 0.0584, 1.5394, 0.0698, 0.0529),
}
PEER_BUDGET = {10: 50_000, 50: 300_000}
ROWS = {2: 100, 3: 300}  # The population for each number of objectives.
