"""Takes an image from nothing to released, from whatever state an earlier run or a rival has left it in.

It is created hidden. Once Glance's checksum is that of the disk, one request adds its SHA-256 and shows it.
So a hidden image without that property is unfinished, and one with it was hidden on purpose.

Its id follows from the project and its name, and Glance gives no id twice: two publishers cannot both create
it, nor can one whose first answer was lost.
"""

import contextlib
import functools
import hashlib
import uuid
from collections.abc import Callable, Iterator
from datetime import datetime

from imaginator.errors import ImaginatorError
from imaginator.progress import Meter, Notice
from imaginator.publish.artifacts import Artifact, RequestBody, chunks_of
from imaginator.publish.glance.cloud import Cloud
from imaginator.publish.glance.properties import Fields, own
from imaginator.publish.request import PublishError, PublishRequest, TransientPublishError

SHA256 = own("sha256")
IDENTITY = own("identity")
POLL_WAIT = 2.0
# Glance resets an image when its uploader hangs up, but not when it dies itself.
_STUCK_AFTER = 3600
_ABANDONED_AFTER = 24 * 3600
_IN_PROGRESS = ("saving", "uploading", "importing")
_IDS = uuid.uuid5(uuid.NAMESPACE_URL, "urn:imaginator:glance:v1")


def is_unfinished(image: Fields) -> bool:
    return IDENTITY in image and SHA256 not in image and bool(image.get("os_hidden"))


class GlanceUpload:
    def __init__(
        self, cloud: Cloud, request: PublishRequest, fields: Fields, disk: Callable[[], Artifact]
    ) -> None:
        """`disk` exports it when it is first called."""
        self.sent = 0
        self._cloud, self._request, self._fields, self._disk = cloud, request, fields, disk
        self._name = fields["name"]

    def existing(self) -> Fields | None:
        """The project's copy of the image, finished or not, and whatever it has been renamed to."""
        found = [
            image
            for hidden in ("true", "false")  # In the order in which a rival's image is in them.
            for image in self._owned({own("image"): self._fields[own("image")], "os_hidden": hidden})
            if image.get("disk_format") == self._fields["disk_format"]
        ]
        return self._checked(min(found, key=is_unfinished)) if found else None

    def finish(self, image: Fields | None) -> Fields:
        """`image` is as `existing` gave it."""
        id = image["id"] if image else None

        def attempt() -> Fields:
            nonlocal id
            while True:
                image = (self._cloud.image(id) if id else None) or self._create()
                id = image["id"]
                if not is_unfinished(image):
                    return image
                self._advance(image)

        self._disk()  # An image that makes no disk leaves nothing in Glance.
        try:
            return self._cloud.persist(attempt)
        except PublishError:
            with contextlib.suppress(ImaginatorError):
                if id and (image := self._cloud.image(id)) and image["status"] == "queued":
                    self._cloud.delete(id)
            raise

    def clear_abandoned(self) -> None:
        """Removes what killed runs left of the stream's older images, which nobody will publish again."""
        for image in list(self._owned({own("stream"): self._fields[own("stream")], "os_hidden": "true"})):
            if is_unfinished(image) and self._idle_time(image) > _ABANDONED_AFTER:
                self._cloud.delete(image["id"])
                self._request.progress(Notice(f"removed the unfinished image {image['id']}"))

    def _owned(self, filters: dict[str, str]) -> Iterator[Fields]:
        project = self._cloud.project()
        return self._cloud.images(filters | ({"owner": project} if project else {}))

    def _create(self) -> Fields:
        project = self._cloud.project()
        # The id of a deleted image stays taken.
        for number in range(1000):
            id = str(uuid.uuid5(_IDS, f"{project} {self._name} {number}"))
            image = self._cloud.create({**self._fields, "id": id, "os_hidden": True}) or self._cloud.image(id)
            if image and project in (None, image.get("owner")):
                return self._checked(image)
        raise PublishError(f"{self._cloud.name} says that every id for {self._name} is taken")

    def _checked(self, image: Fields) -> Fields:
        if image.get(IDENTITY) != self._fields[IDENTITY]:
            raise PublishError(
                f"{self._name} is already another image in {self._cloud.name}, {image['id']}",
                "a published name never changes: build a new image",
            )
        return image

    def _advance(self, image: Fields) -> None:
        if image["status"] == "queued":
            meter = functools.partial(Meter, self._request.progress, self._name, self._disk().size)
            with self._disk().path.open("rb") as file:
                if not self._cloud.upload(image["id"], RequestBody(file, meter, self._request.deadline)):
                    raise TransientPublishError(f"another publisher is at work on {self._name}")
            self.sent += self._disk().size
        elif image["status"] in _IN_PROGRESS:
            self._wait_for_rival(image)
        elif image["status"] == "active" and self._is_intact(image):
            shown = self._cloud.update(image["id"], {SHA256: self._disk().sha256, "os_hidden": False})
            if is_unfinished(shown):
                raise PublishError(f"{self._cloud.name} did not keep the properties of {self._name}")
        else:
            self._cloud.delete(image["id"])
            raise TransientPublishError(
                f"Glance's checksum of {self._name} is not that of the disk, so it was removed"
            )

    def _wait_for_rival(self, image: Fields) -> None:
        self._request.progress(Notice(f"waiting for another upload of {self._name}, as {image['id']}"))
        while self._idle_time(image) < _STUCK_AFTER:
            self._request.deadline.sleep(POLL_WAIT)
            if not (now := self._cloud.image(image["id"])) or now["status"] not in _IN_PROGRESS:
                return
            image = now
        self._cloud.delete(image["id"])

    def _idle_time(self, image: Fields) -> float:
        return (self._request.now() - datetime.fromisoformat(image["updated_at"])).total_seconds()

    def _is_intact(self, image: Fields) -> bool:
        disk, algorithm = self._disk(), str(image.get("os_hash_algo"))
        if algorithm not in hashlib.algorithms_available or not image.get("os_hash_value"):
            return (image.get("size"), image.get("checksum")) == (disk.size, disk.md5)
        digest = hashlib.new(algorithm)
        for chunk in chunks_of(disk.path, self._request.deadline):
            digest.update(chunk)
        return (image.get("size"), image["os_hash_value"]) == (disk.size, digest.hexdigest())
