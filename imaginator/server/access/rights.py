"""Who is asking, and what they may do."""

from typing import NamedTuple

from imaginator.errors import ImaginatorError
from imaginator.image.record import Owners, Record


class ForbiddenError(ImaginatorError):
    """The caller is known, and lacks the right."""


class Caller(NamedTuple):
    user: str
    groups: tuple[str, ...] = ()
    is_admin: bool = False
    is_open: bool = False
    """The server never had tokens, so nobody is told apart."""
    is_machine: bool = False
    """It may only read, and report on machines."""

    def may_act_for(self, owners: Owners) -> bool:
        is_named = self.user in owners.users or not set(self.groups).isdisjoint(owners.groups)
        return (is_named or self.is_admin or self.is_open) and not self.is_machine


ANYONE = Caller("anonymous", is_open=True)


def check_may_build(caller: Caller, stream: str, builders: Owners) -> None:
    """Also the right to push the stream's images."""
    if not caller.may_act_for(builders):
        raise ForbiddenError(
            f"{caller.user} may not build or push {stream}",
            f"{_only(builders)}; the stream's BuilderUsers and BuilderGroups decide",
        )


def check_may_change(caller: Caller, record: Record) -> None:
    if not caller.may_act_for(record.owners):
        raise ForbiddenError(
            f"{caller.user} may not delete {record.name} or change its expiry",
            f"{_only(record.owners)}; the owners.json that it was built with decides",
        )


def check_may_decide(caller: Caller, stream: str, owners: Owners) -> None:
    if not caller.may_act_for(owners):
        raise ForbiddenError(
            f"{caller.user} may not move the channels of {stream} or revoke its images",
            f"{_only(owners)}; the owners.json of its newest image that is no trial decides",
        )


def check_may_operate(caller: Caller) -> None:
    if not caller.may_act_for(Owners()):
        raise ForbiddenError(
            f"{caller.user} is not an administrator", 'use a token from "imaginator token create --admin"'
        )


def check_may_report(caller: Caller) -> None:
    """Reports can halt a roll-out, so not every reader may send them."""
    if not (caller.is_machine or caller.may_act_for(Owners())):
        raise ForbiddenError(
            f"{caller.user} may not report on machines",
            'use a token from "imaginator token create --machine"',
        )


def _only(owners: Owners) -> str:
    names = ["administrators", *owners.users, *(f"the group {group}" for group in owners.groups)]
    return f"that is for {', '.join(names)}"
