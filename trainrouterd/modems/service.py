"""Joins each calling medium to ModemManager, or to its WLAN card."""

from trainrouterd.feature import Context
from trainrouterd.modems.keeper import Keeper
from trainrouterd.modems.manager import ANSWER_S, Manager
from trainrouterd.ritp.media.own import OwnMedia
from trainrouterd.system.alarm import Alarm
from trainrouterd.system.edges import monotonic


def start(context: Context, own: OwnMedia) -> None:
    def follow_manager() -> None:
        for keeper in keepers:
            keeper.follow_manager()

    manager = Manager(follow_manager, lambda modem: any(each.has(modem) for each in keepers))
    media = own.media.values()
    keepers = [Keeper(each, media, manager) for each in media if each.settings.interface]
    if not keepers:
        return
    impatience = Alarm(follow_manager)  # a bus that hangs must not keep a medium waiting
    impatience.set(monotonic() + ANSWER_S)
    context.cleanup.callback(impatience.cancel)
    for work in (manager.run(), *(keeper.run() for keeper in keepers)):
        context.run(work)
    context.api.topics["modems"] = lambda: [keeper.describe() for keeper in keepers]
