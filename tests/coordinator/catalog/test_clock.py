import pytest

from coordinator.catalog.transactions.clock import Clock

HOUR, DAY, START = 3600, 86400, 1.8e9


class Machine:
    def __init__(self, wall=START, stored=(0.0, None)):
        self.wall, self.monotonic = wall, 12345.0
        self.clock = Clock(lambda: self.wall, lambda: self.monotonic)
        self.clock.advance(*stored)

    def run(self, seconds):
        self.wall += seconds
        self.monotonic += seconds
        return self.clock.advance(0.0, None)


def test_under_a_true_clock_the_date_is_the_wall_clocks():
    assert Machine().run(DAY) == (DAY, START + DAY, START + DAY)


@pytest.mark.parametrize("jump", [365 * DAY, -365 * DAY])
def test_a_jump_of_a_minute_moves_the_date_by_minutes_and_is_made_up_for(jump):
    machine = Machine()
    machine.wall += jump
    during = machine.run(60)
    assert during.running == 60 and START < during.date <= START + 24 * 60
    machine.wall -= jump
    assert machine.run(4 * HOUR).date == machine.wall


def test_downtime_counts_for_no_delay_and_the_date_gains_a_day_in_an_hour():
    machine = Machine(wall=START + 7 * DAY, stored=(500.0, START))
    assert machine.run(HOUR)[:2] == (500 + HOUR, START + DAY)
    assert machine.run(7 * HOUR).date == machine.wall


def test_a_coordinator_is_never_behind_the_commits_of_another():
    assert Machine().clock.advance(99.0, START + 99)[:2] == (99, START + 99)
