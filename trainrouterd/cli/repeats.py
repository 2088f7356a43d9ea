"""Refuses an option that is given two values. Click would keep the last, and say nothing."""

from copy import copy

import click

OVERRIDABLE = {"--socket", "--config"}  # an alias or a script gives these, and its caller again


class StrictGroup(click.Group):
    """It checks its own options, and those of whichever command below it is called."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        if not ctx.resilient_parsing:
            _check(click.Context(self, info_name=ctx.info_name), list(args))
        return super().parse_args(ctx, args)


def _check(context: click.Context, words: list[str]) -> None:
    command = context.command
    twin = copy(command)  # whose options keep every value
    twin.params = [copy(each) for each in command.params]
    singles = [p for p in twin.params if isinstance(p, click.Option) and not p.multiple]
    singles = [option for option in singles if not (option.is_flag or option.count)]
    singles = [option for option in singles if OVERRIDABLE.isdisjoint(option.opts)]
    for option in singles:
        option.multiple = True
    context.resilient_parsing = True  # any other fault is for the real parse to report
    given, rest, _ = twin.make_parser(context).parse_args(words)
    for option in singles:
        values = given.get(option.name or "")
        if isinstance(values, list) and len(set(values)) > 1:
            both = " and ".join(map(repr, list(dict.fromkeys(values))[:2]))
            name = max(option.opts, key=len)
            raise click.UsageError(f"{name} takes one value, but was given {both}", context)
    if isinstance(command, click.Group) and rest and (below := command.commands.get(rest[0])):
        _check(click.Context(below, context, rest[0]), rest[1:])
