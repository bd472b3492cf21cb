"""Images, and a target to give them to."""

import datetime

from imaginator.deadline import Deadline
from imaginator.export.request import ExportedImage
from imaginator.manifest.model import PublishTarget
from imaginator.publish import layouts
from imaginator.publish.request import Choices, PublishRequest
from imaginator.publish.storage.release_storage import open_storage
from tests.trees import draft_of, tree_of

STATUS = b"""\
Package: hello
Status: install ok installed
Maintainer: team
Architecture: all
Version: 1:2.10-3
Description: says caf\xe9
"""


def noon(day):
    return datetime.datetime.fromisoformat(f"{day}T12:00Z").timestamp()


def image(day="2019-10-18", version="19.10", *, content="", stream="app", hour=12, files=None, **fields):
    tree = tree_of(
        {
            "/etc/os-release": f'ID=ubuntu\nVERSION_ID="{version}"\n'.encode(),
            "/var/lib/dpkg/status": STATUS,
            "/content": f"{day} {content}".encode(),
        }
        | (files or {})
    )
    name = f"{stream}/{day}:{hour}:00:00"
    return ExportedImage(draft_of(tree, stream, name=name, created=int(noon(day)), **fields), tree)


class Target:
    def __init__(self, url, folder):
        self.options, self.folder, self.today, self.events = {"Url": url}, folder, "2019-10-18", []
        self.storage = open_storage(self.publish_request())

    def publish_request(self, *images, dry_run=False, unattended=False, **choices):
        return PublishRequest(
            images,
            PublishTarget("metal", "metal", self.options),
            self.folder / "cache",
            Deadline(),
            self.events.append,
            dry_run,
            Choices(**choices),
            self.folder,
            lambda: noon(self.today),
            unattended,
        )

    def publish(self, image, **choices):
        [release] = layouts.publish(self.publish_request(image, **choices))
        return release

    def resolve(self, name, **choices):
        [found] = layouts.resolve(self.publish_request(**choices), name)
        return found.name

    def prune(self, **choices):
        return [each.name for each in layouts.prune(self.publish_request(**choices))]

    def files(self):
        return [file.name for file in self.storage.list()]

    def folders(self):
        return sorted({name.rpartition("/")[0] for name in self.files()})

    def notices(self):
        return [event.message for event in self.events if hasattr(event, "message")]
