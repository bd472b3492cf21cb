"""What a push or a pull copied."""

import contextlib
from collections.abc import Iterator, Sequence

from imaginator.cli.views.text import answer, answer_json, count
from imaginator.store.remotes.transfer import Transfer, TransferError
from imaginator.units import format_size


@contextlib.contextmanager
def reporting_transfers(verb: str, direction: str, as_json: bool) -> Iterator[list[Transfer]]:
    """Reports the transfers that are put in the list, or those that succeeded beside a failure."""

    def report(transfers: Sequence[Transfer]) -> None:
        if as_json:
            answer_json([transfer._asdict() for transfer in transfers])
            return
        for transfer in transfers:
            for name in transfer.copied:
                answer(f"{verb} {name}")
            answer(
                f"{transfer.remote}: {count(len(transfer.copied), 'image')} {verb}, "
                f"{len(transfer.present)} present already, {format_size(transfer.size)} {direction}"
            )

    done: list[Transfer] = []
    try:
        yield done
    except TransferError as error:
        report(error.transfers)
        raise
    report(done)
