"""Routes for the machines that follow this server."""

from typing import Annotated

from fastapi import APIRouter, HTTPException, Path

from imaginator.server.access.guard import Asker
from imaginator.server.access.rights import check_may_operate, check_may_report
from imaginator.server.fleet import Fleet, FleetMachine, MachineReport, Rollout, Turn, TurnRequest


def routes(fleet: Fleet) -> APIRouter:
    router = APIRouter(tags=["machines"])

    @router.get("/machines")
    def list_machines() -> list[FleetMachine]:
        """Each with its image, its drift and its last result."""
        return fleet.machines()

    @router.get("/rollouts")
    def list_rollouts() -> list[Rollout]:
        """The images that machines have failed with, and whether that halts their roll-outs."""
        return fleet.rollouts()

    @router.post("/machines/turns")
    def ask_turn(caller: Asker, request: TurnRequest) -> Turn:
        """A machine asks before it changes. Its next report ends the turn."""
        check_may_report(caller)
        return fleet.ask_turn(request)

    @router.post("/machines/reports", status_code=204)
    def report_result(caller: Asker, report: MachineReport) -> None:
        """A machine reports after each run."""
        check_may_report(caller)
        fleet.report(report)

    @router.delete("/machines/{machine}", status_code=204)
    def forget_machine(
        caller: Asker, machine: Annotated[str, Path(description="The machine's `id`.", examples=["0f" * 16])]
    ) -> None:
        """For one that is gone. Its turn and its failure no longer count."""
        check_may_operate(caller)
        if not fleet.forget(machine):
            raise HTTPException(404, "there is no such machine")

    return router
