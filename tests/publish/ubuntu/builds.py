"""Images with a stand-in for a kernel, and a target with a clock of its own."""

import datetime
import json

from imaginator.deadline import Deadline
from imaginator.export.request import ExportedImage
from imaginator.manifest.model import PublishTarget
from imaginator.publish import layouts
from imaginator.publish.request import Choices, PublishFailure, PublishRequest
from tests.export.disks.images import LOADER
from tests.trees import draft_of, tree_of

FIRST_DAY = datetime.date(2009, 10, 5)
DAILY = "ubuntu-karmic-daily-x86_64-server-20091005"
BOOT_STEM = "ubuntu-karmic-x86_64-linux-image-2.6.31-300-ec2-v-2.6.31-300.5"


def files_of(kernel="2.6.31-300", ramdisk=b"ramdisk"):
    package = f"linux-image-{kernel}-ec2"
    status = f"Package: {package}\nStatus: install ok installed\nVersion: {kernel}.5\n"
    return {
        "/etc/os-release": b'ID=ubuntu\nVERSION_ID="9.10"\nVERSION_CODENAME=karmic\n',
        f"/boot/vmlinuz-{kernel}-ec2": f"kernel {kernel}".encode(),
        f"/boot/initrd.img-{kernel}-ec2": ramdisk,
        "/var/lib/dpkg/status": status.encode(),
        f"/var/lib/dpkg/info/{package}.list": f"/boot\n/boot/vmlinuz-{kernel}-ec2\n".encode(),
        LOADER: b"loader",
    }


def image(content="", *, files=None, release=None, tags=None, **boot):
    """A file that is None in `files` is left out."""
    items = files_of(**boot) | {"/content": str(content).encode()} | (files or {})
    tree = tree_of({path: item for path, item in items.items() if item is not None})
    extra = {"Release": {"Flavour": "server"} if release is None else release} | (
        {"AmiTags": tags} if tags else {}
    )
    created = int(datetime.datetime(2009, 10, 5, 23, 59, tzinfo=datetime.UTC).timestamp())
    return ExportedImage(draft_of(tree, name="app/2009-10-05:23:59:00", created=created, extra=extra), tree)


class Target:
    def __init__(self, folder, **options):
        self.folder, self.top, self.today = folder, folder / "site", FIRST_DAY
        self.options, self.events, self.deadline = {"Url": "site"} | options, [], Deadline()

    def publish_request(self, images=(), dry_run=False, **choices):
        noon = datetime.datetime.combine(self.today, datetime.time(12), datetime.UTC).timestamp()
        target = PublishTarget("cloud", "ubuntu", self.options)
        return PublishRequest(
            *(images, target, self.folder / "cache", self.deadline, self.events.append, dry_run),
            *(Choices(**choices), self.folder, lambda: noon),
        )

    def try_publish(self, *images, **choices):
        return list(layouts.publish(self.publish_request(images, **choices)))

    def publish(self, image, **choices):
        [release] = _unfailed(self.try_publish(image, **choices))
        return release

    def try_promote(self, name, to, **choices):
        return list(layouts.promote(self.publish_request(**choices), name, to))

    def promote(self, name, to, **choices):
        [release] = _unfailed(self.try_promote(name, to, **choices))
        return release

    def try_prune(self, **choices):
        return list(layouts.prune(self.publish_request(**choices)))

    def prune(self, **choices):
        return [(each.name, each.action.value) for each in _unfailed(self.try_prune(**choices))]

    def resolve(self, name, **choices):
        return list(layouts.resolve(self.publish_request(**choices), name))

    def wait(self, days):
        self.today += datetime.timedelta(days)

    def names(self, bucket):
        return sorted(path.name for path in (self.top / bucket).glob("*"))

    def document(self, path):
        return json.loads((self.top / "ubuntu-data" / path).read_text())

    def everything(self):
        paths = (path for path in self.top.rglob("*") if path.is_file())
        return {path: (path.read_bytes(), path.stat().st_mode, path.stat().st_mtime_ns) for path in paths}


def _unfailed(results):
    assert not [result for result in results if isinstance(result, PublishFailure)]
    return results
