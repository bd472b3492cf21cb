"""A target's options, with their defaults."""

import re
from typing import NamedTuple

from imaginator.errors import UsageError
from imaginator.publish.request import PublishRequest
from imaginator.publish.ubuntu.names import LABEL
from imaginator.quoting import quoted
from imaginator.units import parse_size


class Policy(NamedTuple):
    public_builds: int = 5
    private_days: int = 30


class AmiOptions(NamedTuple):
    public: bool
    public_snapshots: bool
    """Others can launch a public AMI, but copy it only if its snapshot is public too."""
    omits_zero_blocks: bool


class Role(NamedTuple):
    arn: str
    external_id: str = ""

    @property
    def account(self) -> str:
        return self.arn.split(":")[4]


class UbuntuOptions(NamedTuple):
    url: str
    vendor: str
    regions: tuple[str, ...]
    """All that get the files."""
    ami_regions: tuple[str, ...]
    roles: tuple[Role | None, ...]
    """None is the account of the user's own keys."""
    label: str
    amis: AmiOptions
    disk_size: int | None
    policy: Policy
    download_url: str | None
    copies_downloads: bool

    def chosen_regions(self, request: PublishRequest) -> tuple[str, ...]:
        for region in request.choices.regions:
            if region not in self.regions:
                message = f"{quoted(region)} is not a region of {request.target.name}"
                raise UsageError(message, f"name one of {', '.join(self.regions)}, or add it to the target")
        return tuple(dict.fromkeys(request.choices.regions)) or self.regions


def options_of(request: PublishRequest) -> UbuntuOptions:
    given, usual = request.target.options, Policy()
    ami_regions = tuple(given.get("AmiRegions", ()))
    roles = tuple(
        Role(account["RoleArn"], account.get("ExternalId", "")) if "RoleArn" in account else None
        for account in given.get("Accounts", [{}])
    )
    if len({role and role.account for role in roles}) < len(roles):
        raise UsageError(
            f"the Accounts of {request.target.name} name one account twice", "keep one of the two"
        )
    public = given.get("PublicAmis", True)
    return UbuntuOptions(
        url=given["Url"],
        vendor=given.get("Vendor", "ubuntu"),
        regions=tuple(dict.fromkeys((*given.get("Regions", ()), *ami_regions))) or ("us-east-1",),
        ami_regions=ami_regions,
        roles=roles,
        label=given.get("Class", "daily"),
        amis=AmiOptions(
            public, public and given.get("PublicSnapshots", True), given.get("OmitZeroBlocks", False)
        ),
        disk_size=parse_size(str(given["DiskSize"])) if "DiskSize" in given else None,
        policy=Policy(
            given.get("KeepPublic", usual.public_builds), given.get("PrivateDays", usual.private_days)
        ),
        download_url=given.get("DownloadUrl"),
        copies_downloads=given.get("CopyDownloads", True),
    )


def checked_label(text: str) -> str:
    if not re.fullmatch(LABEL, text):
        hint = "use daily, a milestone such as alpha1, beta or rc, release, or sandbox"
        raise UsageError(f"{quoted(text)} is not a class", hint)
    return text
