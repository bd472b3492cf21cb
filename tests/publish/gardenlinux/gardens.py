"""Images of Garden Linux's flavours, and a target to try them on."""

from datetime import UTC, datetime

from imaginator.deadline import Deadline
from imaginator.export.request import ExportedImage
from imaginator.image.record import Origin
from imaginator.manifest.model import PublishTarget
from imaginator.progress import Notice
from imaginator.publish import layouts
from imaginator.publish.request import Choices, PublishRequest
from tests.trees import draft_of, tree_of

METAL, AWS = "amd64/metal-ghost-prod", "amd64/aws-ghost-prod"
DEADBEEF, CAFE = "deadbeef" * 5, "cafe0123" * 5


def image(platform="metal", day=18, build=0, commit=DEADBEEF, arch="amd64", **release):
    """`day` counts from the epoch, within April 2020."""
    time = datetime(2020, 4, 1 + day, 12, 0, build, tzinfo=UTC)
    tree = tree_of({"/etc/motd": f"{platform} {time}".encode()})
    record = draft_of(tree, platform)._replace(
        name=f"{platform}/{time:%Y-%m-%d:%H:%M:%S}",
        created=int(time.timestamp()),
        arch=arch,
        origin=commit and Origin("", "main", commit, False),
        extra={"Release": {"Platform": platform, "Extensions": ["ghost"], "Modifiers": ["prod"]} | release},
    )
    return ExportedImage(record, tree)


class Garden:
    def __init__(self, folder):
        self.path, self.cache, self.events = folder / "repository", folder / "cache", []
        self.options = {"Url": str(self.path), "Flavours": [METAL, AWS]}

    def publish_request(self, images=(), dry_run=False, **choices):
        target = PublishTarget("garden", "gardenlinux", self.options)
        return PublishRequest(
            images, target, self.cache, Deadline(), self.events.append, dry_run, Choices(**choices)
        )

    def publish(self, *images, **choices):
        return list(layouts.publish(self.publish_request(images, **choices)))

    def release(self, *images, **choices):
        """The name of the one that they went into."""
        [name] = {each.details["release"] for each in self.publish(*images, **choices)}
        return name

    def complete(self, **fields):
        return self.release(image("metal", **fields), image("aws", **fields))

    def resolve(self, name="", **choices):
        [found] = layouts.resolve(self.publish_request(**choices), name)
        return found

    def promote(self, name, to, **choices):
        [release] = layouts.promote(self.publish_request(**choices), name, to)
        return release

    def notices(self):
        return [event.message for event in self.events if isinstance(event, Notice)]

    def files(self):
        """With what would show that one was written again."""
        paths = (path for path in self.path.rglob("*") if path.is_file())
        return {str(path.relative_to(self.path)): (path.stat().st_ino, path.read_bytes()) for path in paths}
