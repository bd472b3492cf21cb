"""AMIs and buckets on moto's server."""

import base64
import hashlib
import json
import random
import re
import threading

import pytest

from imaginator.errors import CancelledError
from imaginator.progress import Advanced
from imaginator.publish.request import ReleaseStatus
from imaginator.publish.ubuntu.ec2.amis import Ami
from tests.export.disks.images import export
from tests.publish.ubuntu.aws import OWN_ACCOUNT, Refusal
from tests.publish.ubuntu.builds import BOOT_STEM, DAILY, Target, image

pytestmark = pytest.mark.extended
quick = pytest.mark.usefixtures("quick_disks")
BLOCK, REGIONS = 512 << 10, ["us-east-1", "eu-west-1"]
OTHER = "111122223333"
ROLE = {"RoleArn": f"arn:aws:iam::{OTHER}:role/publisher", "ExternalId": "images"}


@pytest.fixture
def target(tmp_path, aws):
    return Target(tmp_path, AmiRegions=["us-east-1"])


def checksum(data):
    return base64.b64encode(hashlib.sha256(data).digest()).decode()


def encrypting(request, body):
    return b'{"KmsKeyArn": "arn:aws:kms:key", ' + body[1:] if request.action == "StartSnapshot" else body


def census(aws, region="us-east-1", account=OWN_ACCOUNT):
    """The AMIs and whether they are public, after a check that each has one snapshot and none is left."""
    amis = aws.amis(region, account)
    assert sorted(ami.description.split()[-1] for ami in amis) == aws.snapshots(region, account)
    return sorted((ami.name, ami.is_public) for ami in amis)


def copyable(aws):
    """The AMIs whose snapshots every account may read."""
    return sorted(ami.name for ami in aws.amis() if ami.description.split()[-1] in aws.public_snapshots())


def test_the_blocks_reassemble_into_the_disk_and_the_requests_are_right(target, aws, tmp_path):
    size = (104 << 20) + 512  # Its last block is not whole.
    target.options |= {"DiskSize": size, "OmitZeroBlocks": True}
    ours = image(
        files={"/noise": random.Random(1).randbytes(2 << 20)}, tags={"Team": "wéb & <co>", "Empty": ""}
    )
    target.publish(ours)
    target.promote(DAILY, "release")
    disk = export(ours.tree, tmp_path / "disk.raw", size=size).read_bytes()
    ebs, requests = (
        aws.client("ebs"),
        [aws.made(a) for a in ("StartSnapshot", "CompleteSnapshot", "RegisterImage")],
    )
    puts = aws.made("PutSnapshotBlock")
    for ami, start, complete, register in zip(aws.amis(), *requests, strict=True):
        snapshot = complete.path.rpartition("/")[2]
        blocks = {}
        for put in (put for put in puts if snapshot in put.path):
            assert (len(put.body), any(put.body)) == (BLOCK, True)
            headers = [
                put.headers[f"X_AMZ_{name}"] for name in ("DATA_LENGTH", "CHECKSUM", "CHECKSUM_ALGORITHM")
            ]
            assert headers == [str(BLOCK), checksum(put.body), "SHA256"]
        for block in ebs.list_snapshot_blocks(SnapshotId=snapshot)["Blocks"]:
            blocks[block["BlockIndex"]] = ebs.get_snapshot_block(SnapshotId=snapshot, **block)[
                "BlockData"
            ].read()
        whole = b"".join(blocks.get(index, bytes(BLOCK)) for index in range(max(blocks) + 1))
        assert checksum(whole) == checksum(disk + bytes(BLOCK - 512))
        assert complete.headers["X_AMZ_CHANGEDBLOCKSCOUNT"] == str(len(blocks))
        digests = b"".join(hashlib.sha256(blocks[index]).digest() for index in sorted(blocks))
        assert complete.headers["X_AMZ_CHECKSUM"] == checksum(digests)
        assert complete.headers["X_AMZ_CHECKSUM_AGGREGATION_METHOD"] == "LINEAR"

        tags = {"Name": ami.name, "Team": "wéb & <co>", "Empty": "", "imaginator:release": ami.name}
        assert (start.fields["VolumeSize"], {t["Key"]: t["Value"] for t in start.fields["Tags"]}) == (1, tags)
        assert {tag["key"]: tag["value"] for tag in ami.get_tags()} == tags
        expected = {
            "Name": ami.name,
            "Architecture": "x86_64",
            "VirtualizationType": "hvm",
            "BootMode": "uefi",
            "EnaSupport": "true",
            "RootDeviceName": "/dev/xvda",
            "BlockDeviceMapping.1.DeviceName": "/dev/xvda",
            "BlockDeviceMapping.1.Ebs.SnapshotId": snapshot,
            "BlockDeviceMapping.1.Ebs.VolumeSize": "1",
            "BlockDeviceMapping.1.Ebs.DeleteOnTermination": "true",
            "TagSpecification.1.ResourceType": "image",
            "TagSpecification.1.Tag.2.Key": "Team",
        }
        assert {key: register.fields.get(key) for key in expected} == expected
    assert census(aws) == [(DAILY.replace("daily", "9.10"), True), (DAILY, True)]
    last = [event for event in target.events if isinstance(event, Advanced) and "AMI" in event.task][-1]
    assert last.done == last.total == len(blocks) * BLOCK


@quick
def test_regions_and_accounts_get_their_amis_side_by_side(target, aws):
    target.options |= {"AmiRegions": REGIONS, "Regions": ["us-west-1"], "Accounts": [{}, ROLE]}
    together = threading.Barrier(4)
    aws.fault = lambda request: request.action == "StartSnapshot" and together.wait(120) is None
    release = target.publish(image())
    ids = {region: {a: aws.amis(region, a)[0].id for a in (OTHER, OWN_ACCOUNT)} for region in REGIONS}
    for listed in (release.details["regions"], target.document("mapping.json")["images"][DAILY]):
        assert {region: each["amis"] for region, each in listed.items()} == ids | {"us-west-1": {}}
    assert [census(aws, region, account) for region in ids for account in ids[region]] == [
        [(DAILY, True)]
    ] * 4
    [assumed] = aws.made("AssumeRole")
    assert {key: assumed.fields[key] for key in ROLE} == ROLE
    assert target.resolve(DAILY, regions=("eu-west-1",))[0].locations[1:] == tuple(
        f"{ami} in eu-west-1 of {account}" for account, ami in ids["eu-west-1"].items()
    )

    entry = target.document("streams/v1/index.json")["index"]["com.ubuntu.cloud:daily:aws"]
    assert (entry["datatype"], [cloud["region"] for cloud in entry["clouds"]]) == (
        "image-ids",
        sorted(REGIONS),
    )
    product = target.document(entry["path"])["products"]["com.ubuntu.cloud.daily:server:9.10:amd64"]
    items = product["versions"]["20091005"]["items"].values()
    assert [item["id"] for item in items] == [ids[item["region"]][item["owner"]] for item in items]
    assert len(items) == 4

    aws.requests.clear()
    assert [target.publish(image(), dry_run=dry).status for dry in (True, False)] == [
        ReleaseStatus.UNCHANGED
    ] * 2
    assert target.promote(DAILY, "rc", dry_run=True).status is ReleaseStatus.PUBLISHED
    reads = {"GetCallerIdentity", "AssumeRole", "DescribeImages", "DescribeSnapshots"}
    reads.add("DescribeSnapshotAttribute")
    assert {request.action for request in aws.requests} <= reads


@quick
@pytest.mark.parametrize(
    "action",
    [None, "PutSnapshotBlock", "CompleteSnapshot", "RegisterImage", "CreateTags", "ModifyImageAttribute"],
)
def test_a_failed_region_stops_no_other_and_a_rerun_finishes(target, aws, action):
    target.options["AmiRegions"] = REGIONS[::-1]
    aws.refuse(
        action, Refusal("UnauthorizedOperation", 403, "no. Encoded authorization x"), region="eu-west-1"
    )
    release, failure = target.try_publish(image())
    assert (
        list(release.details["regions"])
        == list(target.document("mapping.json")["images"][DAILY])
        == REGIONS[:1]
    )
    assert failure.where.startswith("eu-west-1")
    assert failure.message.endswith(": no. (UnauthorizedOperation)")
    assert f"allow the action {action or ''}" in failure.hint
    assert census(aws, "eu-west-1") in ([], [(DAILY, False)])
    aws.recover()
    assert target.publish(image()).status is ReleaseStatus.PUBLISHED
    assert census(aws) == census(aws, "eu-west-1") == [(DAILY, True)]
    assert len(aws.amis("eu-west-1")[0].get_tags()) == 2


@quick
@pytest.mark.parametrize("action", ["StartSnapshot", "PutSnapshotBlock", "CompleteSnapshot", "RegisterImage"])
def test_a_rerun_clears_what_a_run_left_that_lost_its_connection(target, aws, action):
    def fault(request):
        if aws.made(action):
            return Refusal("Unavailable", 503, is_carried_out=request is aws.made(action)[0])
        return None

    aws.fault = fault
    [failure] = target.try_publish(image())
    assert ("try again later" in failure.hint, len(aws.snapshots())) == (True, 1)
    aws.recover()
    target.publish(image())
    assert census(aws) == [(DAILY, True)]


@quick
@pytest.mark.parametrize(
    ("action", "refusal", "times"),
    [
        ("StartSnapshot", Refusal("RequestThrottledException"), 2),
        ("PutSnapshotBlock", Refusal("ResourceNotFoundException", 404), 3),
        ("DescribeImages", Refusal("RequestLimitExceeded", 503), 2),
        ("GetCallerIdentity", Refusal("Throttling"), 2),
        ("ModifyImageAttribute", Refusal("InvalidAMIID.NotFound"), 3),
        ("RegisterImage", Refusal("InvalidAMIName.Duplicate", is_carried_out=True), 1),
    ],
)
def test_passing_faults_are_outlasted(target, aws, action, refusal, times):
    aws.refuse(action, refusal, times)
    target.publish(image())
    assert census(aws) == [(DAILY, True)]
    assert len({request.fields["ClientToken"] for request in aws.made("StartSnapshot")}) == 1


@quick
def test_the_slower_of_two_publishers_takes_the_other_ones_ami(target, aws, tmp_path, monkeypatch):
    register = Ami._register

    def overtaken(*arguments):
        monkeypatch.setattr(Ami, "_register", register)
        Target(tmp_path, AmiRegions=["us-east-1"]).publish(image())
        aws.refuse("RegisterImage", Refusal("InvalidAMIName.Duplicate"))
        return register(*arguments)

    monkeypatch.setattr(Ami, "_register", overtaken)
    assert target.publish(image()).names[-1] == f"{aws.amis()[0].id} in us-east-1 of {OWN_ACCOUNT}"
    assert census(aws) == [(DAILY, True)]


@quick
@pytest.mark.parametrize(("state", "count"), [(b"pending", 1), (b"error", 0)])
def test_a_snapshot_is_registered_only_once_it_is_complete(target, aws, state, count):
    def edit(request, body):
        is_early = request.action == "DescribeSnapshots" and len(aws.made(request.action)) < 3
        return body.replace(b"completed", state) if is_early else body

    aws.edit = edit
    target.try_publish(image())
    actions = [request.action for request in aws.requests]
    assert len(census(aws)) == actions.count("RegisterImage") == count
    assert not count or actions[: actions.index("RegisterImage")].count("DescribeSnapshots") == 3


@quick
@pytest.mark.parametrize("is_encrypted", [False, True])
def test_zeros_are_sent_by_default_and_always_to_an_encrypted_snapshot(target, aws, is_encrypted):
    if is_encrypted:
        aws.edit = encrypting
        target.options |= {"OmitZeroBlocks": True, "PublicAmis": False}
    target.publish(image())
    puts = sorted(aws.made("PutSnapshotBlock"))
    assert [(any(put.body), put.headers["X_AMZ_CHECKSUM"]) for put in puts] == [
        (filled, checksum(put.body)) for filled, put in zip((True, False, True), puts, strict=True)
    ]
    digests = b"".join(hashlib.sha256(put.body).digest() for put in puts)
    assert aws.made("CompleteSnapshot")[0].headers["X_AMZ_CHECKSUM"] == checksum(digests)


@quick
def test_an_interruption_deletes_the_unfinished_snapshot(target, aws):
    aws.fault = lambda request: request.action == "PutSnapshotBlock" and target.deadline.cancel()
    with pytest.raises(CancelledError):
        target.publish(image())
    assert (census(aws), len(aws.made("DeleteSnapshot"))) == ([], 1)


@quick
@pytest.mark.parametrize(
    ("code", "cause"), [("OperationNotPermitted", "blocks public AMIs"), ("ResourceLimitExceeded", "quota")]
)
def test_the_cause_is_named_when_an_ami_cannot_be_public(target, aws, code, cause):
    aws.refuse("ModifyImageAttribute", Refusal(code))
    [failure] = target.try_publish(image())
    assert (cause in failure.hint, len(aws.made("ModifyImageAttribute"))) == (True, 1)
    target.options["PublicAmis"] = False
    target.publish(image())
    assert census(aws) == [(DAILY, False)]


@quick
def test_a_public_ami_gets_a_public_snapshot_even_if_it_was_published_without(target, aws):
    target.options["PublicSnapshots"] = False
    target.publish(image())
    assert (census(aws), copyable(aws)) == ([(DAILY, True)], [])
    del target.options["PublicSnapshots"]
    assert (target.publish(image(), dry_run=True).status, copyable(aws)) == (ReleaseStatus.PUBLISHED, [])
    assert (target.publish(image()).status, copyable(aws)) == (ReleaseStatus.PUBLISHED, [DAILY])
    assert target.publish(image()).status is ReleaseStatus.UNCHANGED
    target.options |= {"PublicSnapshots": False, "KeepPublic": 1}
    target.publish(image(1))
    assert (target.prune(), copyable(aws)) == ([(DAILY, "unpublished")], [])


@quick
def test_keys_that_may_not_share_snapshots_are_told_how_to_go_on(target, aws):
    denial = Refusal("UnauthorizedOperation", 403)
    aws.fault = lambda request: re.search("SnapshotAttribute|BlockPublic", request.action) and denial
    [failure] = target.try_publish(image())
    assert re.search("allow the action DescribeSnapshotAttribute.*PublicSnapshots: false", failure.hint)
    target.options |= {"PublicSnapshots": False, "KeepPublic": 1}
    target.publish(image())
    target.publish(image(1))
    assert target.prune() == [(DAILY, "unpublished")]


@quick
@pytest.mark.parametrize(
    ("obstacle", "remedy"),
    [("Image", "disable-image-block"), ("Snapshot", "disable-snapshot-block"), (None, "encryption-by")],
)
def test_nothing_is_uploaded_for_an_ami_that_could_not_be_public(target, aws, obstacle, remedy):
    if obstacle:
        aws.blocked.add(obstacle)
    else:
        aws.edit = encrypting
    [failure] = target.try_publish(image())
    assert (remedy in failure.hint, census(aws), aws.made("PutSnapshotBlock")) == (True, [], [])
    sandbox = target.publish(image(), release_class="sandbox").names[0]
    assert census(aws) == [(sandbox, False)]


@quick
def test_prune_removes_the_snapshots_of_builds_that_never_turned_public(target, aws):
    target.options["KeepPublic"] = 1
    aws.blocked.add("Image")
    aws.refuse("GetImageBlockPublicAccessState", Refusal("UnauthorizedOperation", 403))
    for number in range(3):
        [failure] = target.try_publish(image(number))
        assert "blocks public AMIs" in failure.hint
    assert (len(aws.snapshots()), copyable(aws)) == (3, [])
    target.prune()
    target.wait(30)
    target.prune()
    assert census(aws) == [(f"{DAILY}.2", False)]


@quick
def test_a_disabled_ami_is_named_and_not_waited_for(target, aws):
    target.publish(image())
    aws.client("ec2").disable_image(ImageId=aws.amis()[0].id)
    aws.requests.clear()
    aws.fault = lambda request: len(aws.made("DescribeImages")) > 5 and Refusal("WaitedInVain")
    [failure] = target.try_publish(image())
    assert failure.message.endswith("is in the state disabled")
    assert "enable-image" in failure.hint


@quick
def test_a_denied_role_and_missing_keys_are_named(target, aws, monkeypatch):
    target.options["Accounts"] = [{}, ROLE]
    aws.refuse("AssumeRole", Refusal("AccessDenied", 403))
    [failure] = target.try_publish(image())
    assert failure[:2] == (f"us-east-1, account {OTHER}", "cannot assume the role: refused (AccessDenied)")
    assert (census(aws), "trust policy" in failure.hint) == ([(DAILY, False)], True)
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    for accounts in ([{}], [ROLE]):
        target.options["Accounts"] = accounts
        [failure] = target.try_publish(image())
        assert failure.message.endswith("there are no AWS credentials")


@quick
def test_an_ami_that_someone_else_made_is_neither_taken_nor_removed(target, aws):
    target.options["KeepPublic"] = 1
    theirs = aws.client("ec2").register_image(Name=DAILY)["ImageId"]
    [failure] = target.try_publish(image())
    assert failure.message.startswith(f"{theirs} is named {DAILY} too")
    target.publish(image(1))
    target.prune()
    target.wait(30)
    assert target.prune() == [(DAILY, "removed")]
    assert aws.amis()[0].id == theirs


@quick
def test_prune_takes_the_ami_and_its_snapshot_in_every_account(target, aws):
    target.options |= {"KeepPublic": 1, "Accounts": [ROLE, {}]}
    target.publish(image())
    beta = target.promote(DAILY, "beta").names[0]
    sandbox = target.publish(image(), release_class="sandbox").names[0]
    target.publish(image(1))
    assert target.prune() == [(DAILY, "unpublished")]
    staying = [(beta, True), (f"{DAILY}.1", True)]
    assert census(aws) == census(aws, account=OTHER) == sorted([*staying, (DAILY, False), (sandbox, False)])
    assert copyable(aws) == [name for name, _ in staying]
    target.wait(30)
    target.options["Accounts"] = [{}]
    assert [f"account {OTHER}" in failure.message for failure in target.try_prune()] == [True, True]
    target.options["Accounts"] = [ROLE, {}]
    aws.refuse("DeleteSnapshot", Refusal("UnauthorizedOperation", 403))
    assert ["DeleteSnapshot" in failure.hint for failure in target.try_prune()] == [True, True]
    aws.recover()
    assert target.prune() == [(DAILY, "removed"), (sandbox, "removed")]
    assert census(aws) == census(aws, account=OTHER) == staying


@quick
def test_real_buckets_are_made_in_their_regions(tmp_path, aws):
    target, s3 = (
        Target(tmp_path, Url="s3://", Regions=REGIONS, PublicAcl=True, KeepPublic=1),
        aws.client("s3"),
    )

    def keys(bucket):
        listed = s3.list_objects_v2(Bucket=bucket)["Contents"]
        return {
            o["Key"]: "AllUsers" in str(s3.get_object_acl(Bucket=bucket, Key=o["Key"])["Grants"])
            for o in listed
        }

    assert target.publish(image(), dry_run=True).names[0] == DAILY
    assert s3.list_buckets()["Buckets"] == []
    aws.refuse(None, Refusal("AccessDenied", 403), region="eu-west-1")
    assert target.try_publish(image())[-1].where == "eu-west-1"
    aws.recover()
    assert f"s3://ubuntu-images-testing-eu/{DAILY}.img.zst" in target.publish(image()).names
    release = target.promote(DAILY, "release").names[0]
    target.publish(image(1))
    assert s3.get_bucket_location(Bucket="ubuntu-kernels-eu")["LocationConstraint"] == "eu-west-1"
    assert target.prune() == [(DAILY, "unpublished")] * 2
    newer = {f"{DAILY}.1.img.zst": True, f"{DAILY}.1.manifest.json": True}
    older = {f"{DAILY}.img.zst": False, f"{DAILY}.manifest.json": False, f"{DAILY}.unpublished": True}
    assert keys("ubuntu-images-testing-eu") == newer | older
    target.wait(30)
    assert target.prune() == [(DAILY, "removed")] * 2
    assert keys("ubuntu-images-testing-us") == newer
    assert keys("ubuntu-kernels-eu") == {
        f"{BOOT_STEM}-kernel.img": True,
        f"{BOOT_STEM}-ramdisk.20091005.img": True,
    }
    assert keys("ubuntu-data")[".imaginator/ubuntu/ubuntu.json"] is False
    mapping = json.load(s3.get_object(Bucket="ubuntu-data", Key="mapping.json")["Body"])
    assert list(mapping["images"]) == [release, f"{DAILY}.1"]
    assert {request.service for request in aws.requests} == {"s3"}


@quick
def test_buckets_can_be_folders_of_one_and_prune_drops_only_its_own_killed_uploads(tmp_path, aws):
    target = Target(tmp_path, Url="s3://images/a b", Vendor="acme")
    name = target.publish(image()).names[0]
    key = f"a b/acme-images-testing-us/{name}.img.zst"
    assert target.resolve(name)[0].locations == (f"s3://images/{key}",)
    s3 = aws.client("s3")
    assert s3.head_object(Bucket="images", Key=key)["ContentLength"]

    for each in (key, f"{key}.theirs"):
        s3.create_multipart_upload(Bucket="images", Key=each)
    target.wait(365 * 900)
    assert target.prune() == []
    assert [each["Key"] for each in s3.list_multipart_uploads(Bucket="images")["Uploads"]] == [
        f"{key}.theirs"
    ]
