"""What a lender or a borrower takes from the cable."""

from tests.fastpath.test_lending import BORROWER, CHANNEL, Lender, frame
from tests.fuzz.packets import empty, mended
from tests.fuzz.target import Target
from tests.packets import number
from trainrouterd.fastpath import core


def frames(spaces):
    lender = Lender(spaces)
    lender.pipeline.lending.add(core.BorrowedPort(lender.pipeline, number(BORROWER), CHANNEL))
    seeds = [
        frame(b"\1\2".ljust(40), lender.port, kind=kind, part=part)
        for kind in (1, 2, 3, 4)
        for part in (None, (0, 80), (40, 80))
    ]

    def feed(data):
        lender.from_cable(mended(data, 8))
        empty(lender.ground)

    return Target(seeds, feed)


# With its inputs in a thousand
TARGETS = {frames: 20}
