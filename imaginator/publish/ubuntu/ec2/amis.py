"""The AMI of one build in one region of one account.

An AMI and its snapshots are known as ours by their description, which holds the disk's digest. So a run finds
whatever an earlier one left, even if that one never learnt its id.
"""

import contextlib
import functools
import re
import uuid
from collections.abc import Callable, Collection, Iterator
from typing import Any, NamedTuple

from imaginator.deadline import Deadline
from imaginator.errors import ImaginatorError
from imaginator.export.disks.disk import firmware_of
from imaginator.parallel import map_in_threads
from imaginator.progress import Meter, Progress
from imaginator.publish.request import PublishError
from imaginator.publish.ubuntu.ec2.accounts import CONNECTIONS, Account, AwsError, retrying
from imaginator.publish.ubuntu.ec2.blocks import BLOCK_SIZE, Blocks
from imaginator.publish.ubuntu.manifests import BuildManifest
from imaginator.publish.ubuntu.names import Class
from imaginator.publish.ubuntu.options import AmiOptions

POLL_SECONDS = 5.0
RELEASE_TAG = "imaginator:release"
_LONGEST_WAIT, _CLEAN_UP_SECONDS = 2 * 3600, 20
_ROOT_DEVICE = "/dev/xvda"
_NO_SNAPSHOT, _NO_AMI = ("InvalidSnapshot.NotFound",), ("InvalidAMIID.NotFound", "InvalidAMIID.Unavailable")
_EARLY_OR_CUT_SHORT = ("ResourceNotFoundException", "ValidationException")
_BROKEN = ("failed", "error", "invalid")
_WHY_NOT_PUBLIC = {
    "OperationNotPermitted": "the account blocks public AMIs in this region: run "
    "`aws ec2 disable-image-block-public-access` there, or set PublicAmis: false in the target",
    "ResourceLimitExceeded": "the region's quota of public AMIs, 5 by default, is used up: "
    "have AWS raise it, or lower KeepPublic and run `imaginator prune`",
}
_SNAPSHOTS_ARE_BLOCKED = "run `aws ec2 disable-snapshot-block-public-access` there"
_OR_NO_COPIES = (
    "or set PublicSnapshots: false in the target, so that others can launch the AMI but not copy it"
)


class FoundAmi(NamedTuple):
    id: str
    state: str
    is_public: bool
    tags: dict[str, str]
    snapshots: frozenset[str]


class Ami:
    def __init__(
        self, manifest: BuildManifest, account: Account, region: str, options: AmiOptions, deadline: Deadline
    ) -> None:
        self.sent = 0
        """The bytes that were uploaded."""
        self._account, self._region, self._deadline = account, region, deadline
        is_sandbox = manifest.name.kind is Class.SANDBOX
        self._options = options._replace(public=False, public_snapshots=False) if is_sandbox else options
        self._name, self._arch = str(manifest.name), manifest.name.series.arch
        self._description = f"imaginator disk sha256:{manifest.files['disk'].sha256}"
        self._tags = {"Name": self._name, **manifest.tags, RELEASE_TAG: self._name}

    def find(self) -> FoundAmi | None:
        """Also None if the name is that of someone else's AMI."""
        return next((_found(image) for image in self._namesakes() if self._is_ours(image)), None)

    def make(self, blocks: Callable[[], Blocks], progress: Progress) -> FoundAmi:
        """Makes it, private, unless it is there."""
        images = self._namesakes()
        if images and not self._is_ours(images[0]):
            raise PublishError(
                f"{images[0]['ImageId']} is named {self._name} too, but was not made from this disk",
                "deregister it, or give this target another Vendor",
            )
        if images and images[0]["State"] not in _BROKEN:
            ami = images[0]["ImageId"]
        else:
            if images:
                self.delete()
            self._check_public_access()
            ami = self._create(blocks(), progress)
        found = _found(self._wait_for("Image", ami, "available", _NO_AMI, IncludeDisabled=True))
        if missing := {key: value for key, value in self._tags.items() if key not in found.tags}:
            self._ec2("tag the AMI", "create_tags", _NO_AMI, Resources=[ami], Tags=_listed(missing))
        self._delete_snapshots(self._snapshots() - found.snapshots)
        return found

    def make_public(self, found: FoundAmi, *, dry_run: bool) -> bool:
        """As far as the target and the class want it. Returns whether anything was left to do."""
        is_private = self._options.public and not found.is_public
        if is_private and not dry_run:
            self._set_public(found.id, True)
        try:
            snapshots = sorted(found.snapshots) if self._options.public_snapshots else []
            unshared = [snapshot for snapshot in snapshots if not self._is_shared(snapshot)]
            for snapshot in () if dry_run else unshared:
                self._share(snapshot, True)
        except AwsError as error:
            hint = _SNAPSHOTS_ARE_BLOCKED if error.code == "OperationNotPermitted" else error.hint
            raise PublishError(error.message, f"{hint or 'try again'}, {_OR_NO_COPIES}") from error
        return is_private or bool(unshared)

    def make_private(self) -> None:
        if not (found := self.find()):
            return
        if found.is_public:
            self._set_public(found.id, False)
        for snapshot in sorted(found.snapshots):
            try:
                is_shared = self._is_shared(snapshot)
            except AwsError as error:
                # A target that shares no snapshots needs no leave to ask about them.
                if not error.is_denial or self._options.public_snapshots:
                    raise
                continue
            if is_shared:
                self._share(snapshot, False)

    def delete(self) -> None:
        if found := self.find():
            with _ignoring(_NO_AMI):
                self._ec2(f"deregister {found.id}", "deregister_image", ImageId=found.id)
        # Deregistering leaves the snapshot, and for a moment it may still count as used.
        snapshots = self._snapshots() | (found.snapshots if found else set())
        self._delete_snapshots(snapshots, ("InvalidSnapshot.InUse",))

    def _check_public_access(self) -> None:
        """Before the upload, which would be for nothing. Keys that may not ask learn of a block after it."""

        def is_blocked(kind: str, key: str) -> bool:
            with contextlib.suppress(AwsError):
                answer = self._ec2("look for a block", f"get_{kind}_block_public_access_state")
                return str(answer.get(key)).startswith("block")
            return False

        if self._options.public and is_blocked("image", "ImageBlockPublicAccessState"):
            raise PublishError("the AMI could not be public", _WHY_NOT_PUBLIC["OperationNotPermitted"])
        if self._options.public_snapshots and is_blocked("snapshot", "State"):
            message = "the account blocks public snapshots in this region"
            raise PublishError(message, f"{_SNAPSHOTS_ARE_BLOCKED}, {_OR_NO_COPIES}")

    def _set_public(self, ami: str, is_public: bool) -> None:
        action = f"make {ami} {'public' if is_public else 'private'}"
        change = {"Add" if is_public else "Remove": [{"Group": "all"}]}
        try:
            self._ec2(action, "modify_image_attribute", _NO_AMI, ImageId=ami, LaunchPermission=change)
        except AwsError as error:
            raise PublishError(error.message, _WHY_NOT_PUBLIC.get(error.code, error.hint)) from error

    def _is_shared(self, snapshot: str) -> bool:
        answer = self._ec2(f"look at {snapshot}", "describe_snapshot_attribute", **_sharing_of(snapshot))
        return any(each.get("Group") == "all" for each in answer.get("CreateVolumePermissions", ()))

    def _share(self, snapshot: str, is_public: bool) -> None:
        self._ec2(
            f"make {snapshot} {'public' if is_public else 'private'}",
            "modify_snapshot_attribute",
            **_sharing_of(snapshot),
            OperationType="add" if is_public else "remove",
            GroupNames=["all"],
        )

    def _create(self, blocks: Blocks, progress: Progress) -> str:
        started = self._ebs(
            "start a snapshot",
            "start_snapshot",
            VolumeSize=blocks.volume_gibibytes,
            Description=self._description,
            Tags=_listed(self._tags),
            ClientToken=str(uuid.uuid4()),  # The same for each retry, which so starts no second one.
        )
        snapshot = started["SnapshotId"]
        try:
            is_encrypted = bool(started.get("KmsKeyArn"))
            if is_encrypted and self._options.public:
                raise PublishError(
                    "the account encrypts new snapshots in this region, and such an AMI cannot be public",
                    "run `aws ec2 disable-ebs-encryption-by-default` there, or set PublicAmis: false",
                )
            omits_zeros = self._options.omits_zero_blocks and not is_encrypted
            self._fill(snapshot, blocks if omits_zeros else blocks.with_zeros(), progress)
            return self._register(snapshot, blocks)
        except (ImaginatorError, OSError) as failure:
            # The answer to RegisterImage may have been lost, or another publisher may have been faster.
            found = self._abandon(snapshot)
            if found and isinstance(failure, PublishError):
                return found.id
            raise

    def _abandon(self, snapshot: str) -> FoundAmi | None:
        """Works after a cancellation too. What it cannot delete, the next run does."""
        running, found = self._deadline, None
        self._deadline = Deadline().within(_CLEAN_UP_SECONDS, "cleaning up", "")
        with contextlib.suppress(ImaginatorError):
            found = self.find()
            if not (found and snapshot in found.snapshots):
                self._delete_snapshots({snapshot})
        self._deadline = running
        return found

    def _fill(self, snapshot: str, blocks: Blocks, progress: Progress) -> None:
        def put(index: int) -> None:
            self._ebs(
                f"write to {snapshot}",
                "put_snapshot_block",
                _EARLY_OR_CUT_SHORT,
                SnapshotId=snapshot,
                BlockIndex=index,
                BlockData=blocks.read(index),
                DataLength=BLOCK_SIZE,
                Checksum=blocks.checksum(index),
                ChecksumAlgorithm="SHA256",
            )

        task = f"AMI in {self._region} of {self._account.id(self._region, self._deadline)}"
        meter = Meter(progress, task, len(blocks.digests) * BLOCK_SIZE)
        for _ in map_in_threads(put, blocks.digests, CONNECTIONS):
            meter.add(BLOCK_SIZE)
            self.sent += BLOCK_SIZE
        self._ebs(
            f"complete {snapshot}",
            "complete_snapshot",
            SnapshotId=snapshot,
            ChangedBlocksCount=len(blocks.digests),
            Checksum=blocks.linear_checksum,
            ChecksumAlgorithm="SHA256",
            ChecksumAggregationMethod="LINEAR",
        )
        self._wait_for("Snapshot", snapshot, "completed", _NO_SNAPSHOT)

    def _register(self, snapshot: str, blocks: Blocks) -> str:
        bios, uefi = firmware_of(blocks.path)
        volume = {"SnapshotId": snapshot, "VolumeSize": blocks.volume_gibibytes, "VolumeType": "gp3"}
        answer = self._ec2(
            "register the AMI",
            "register_image",
            _NO_SNAPSHOT,
            Name=self._name,
            Description=f"{self._description} in {snapshot}",
            Architecture=self._arch,
            VirtualizationType="hvm",
            BootMode="uefi-preferred" if bios and uefi else "legacy-bios" if bios else "uefi",
            EnaSupport=True,
            RootDeviceName=_ROOT_DEVICE,
            BlockDeviceMappings=[{"DeviceName": _ROOT_DEVICE, "Ebs": volume | {"DeleteOnTermination": True}}],
            TagSpecifications=[{"ResourceType": "image", "Tags": _listed(self._tags)}],
        )
        return str(answer["ImageId"])

    def _wait_for(self, kind: str, id: str, state: str, unknown: Collection[str], **given: Any) -> Any:
        deadline = self._deadline.within(_LONGEST_WAIT, f"waiting for {id}", "publish again")
        given[f"{kind}Ids"] = [id]
        while True:
            answer = self._ec2(f"look at {id}", f"describe_{kind.lower()}s", unknown, **given)
            for item in answer[f"{kind}s"]:
                if item["State"] == state:
                    return item
                if item["State"] != "pending":
                    reason = item.get("StateMessage") or item.get("StateReason", {}).get("Message")
                    is_disabled = item["State"] == "disabled"
                    raise PublishError(
                        f"{id} is in the state {item['State']}{f': {reason}' if reason else ''}",
                        f"run `aws ec2 enable-image --image-id {id}`" if is_disabled else None,
                    )
            deadline.sleep(POLL_SECONDS)

    def _namesakes(self) -> list[Any]:
        images = self._all("Images", "name", Owners=["self"], IncludeDisabled=True)
        return [image for image in images if image["State"] != "deregistered"]

    def _is_ours(self, image: Any) -> bool:
        return bool(image.get("Description", "").startswith(self._description))

    def _snapshots(self) -> set[str]:
        tagged = self._all("Snapshots", f"tag:{RELEASE_TAG}", OwnerIds=["self"])
        return {item["SnapshotId"] for item in tagged if item.get("Description") == self._description}

    def _delete_snapshots(self, snapshots: Collection[str], also: Collection[str] = ()) -> None:
        for snapshot in sorted(snapshots):
            with _ignoring(_NO_SNAPSHOT):
                self._ec2(f"delete {snapshot}", "delete_snapshot", also, SnapshotId=snapshot)

    def _all(self, kind: str, filter: str, **arguments: Any) -> list[Any]:
        pages = self._account.client("ec2", self._region).get_paginator(f"describe_{kind.lower()}")
        arguments["Filters"] = [{"Name": filter, "Values": [self._name]}]
        return retrying(
            f"list the {kind.lower()}",
            lambda: [item for page in pages.paginate(**arguments) for item in page[kind]],
            self._deadline,
        )

    def _call(self, service: str, action: str, method: str, also: Collection[str] = (), **given: Any) -> Any:
        request = getattr(self._account.client(service, self._region), method)
        return retrying(action, lambda: request(**given), self._deadline, also)

    _ec2 = functools.partialmethod(_call, "ec2")
    _ebs = functools.partialmethod(_call, "ebs")


def _found(image: Any) -> FoundAmi:
    mapped = {device.get("Ebs", {}).get("SnapshotId") for device in image.get("BlockDeviceMappings", ())}
    described = re.findall(r"snap-\w+$", image.get("Description", ""))
    tags = {tag["Key"]: tag["Value"] for tag in image.get("Tags", ())}
    snapshots = frozenset(filter(None, (*mapped, *described)))
    return FoundAmi(image["ImageId"], image["State"], image.get("Public", False), tags, snapshots)


def _sharing_of(snapshot: str) -> dict[str, Any]:
    return {"SnapshotId": snapshot, "Attribute": "createVolumePermission"}


def _listed(tags: dict[str, str]) -> list[dict[str, str]]:
    return [{"Key": key, "Value": value} for key, value in tags.items()]


@contextlib.contextmanager
def _ignoring(codes: Collection[str]) -> Iterator[None]:
    try:
        yield
    except AwsError as error:
        if error.code not in codes:
            raise
