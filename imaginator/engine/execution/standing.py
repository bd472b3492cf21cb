"""What a stream's journal means for a build that has ended with an image."""

from imaginator.engine.graph.node import Node
from imaginator.engine.graph.trials import why_trial
from imaginator.engine.progress.events import Listener, ProblemFound
from imaginator.engine.request import Request
from imaginator.errors import Problem
from imaginator.image.record import Record
from imaginator.manifest.project.project import Project
from imaginator.store.journals.following import stream_image, why_held
from imaginator.store.journals.journal import ADOPT, Candidate, Decision
from imaginator.store.store import Store


def adopt_unless_trial(image: Record, node: Node, request: Request, project: Project, store: Store) -> None:
    """After a merge, the image that was tried is the one that is wanted, and is not built again."""
    if store.journal(image.stream).why_trial(Candidate.of(image)) and not why_trial(node, request, project):
        decision = Decision.now(ADOPT, image=image.name)
        store.update_journal(image.stream, lambda journal: journal.adding([decision]))


def parent_in_place_of(image: Record, label: str, store: Store, emit: Listener) -> Record:
    """The image itself, unless it is revoked: children then go back with the stream's followers."""
    if not (held := why_held(store.journal(image.stream), image)):
        return image
    view = store.view(image.stream)
    variants = (Candidate.of(it) for it in view.newest_first() if it.variant == image.variant)
    name = stream_image(view.journal, variants, image.arch).name
    earlier = view.named(name) if name else None
    effect = f"its followers and children get {name}" if earlier else "it has no earlier image to go back to"
    problem = Problem(
        None,
        f"{held}; {effect}",
        f'change what was wrong, or run "imaginator revoke --undo {image.name}"',
        warning=True,
    )
    emit(ProblemFound(problem, label))
    return earlier or image
