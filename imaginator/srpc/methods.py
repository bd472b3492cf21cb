"""The Dominator's methods that are used here, with the fields that are read or written."""

from imaginator.srpc.client import Method
from imaginator.srpc.gob_types import (
    BOOL,
    BYTES,
    INT,
    STRING,
    TIME,
    UINT,
    Array,
    Interface,
    Map,
    Slice,
    Struct,
)

HASH = Array(UINT, 64)
"""The SHA-512 of an object."""
_STRINGS = Slice(STRING)
_NOTHING = Struct("Empty")

DIRECTORY = "*filesystem.DirectoryInode"
REGULAR = "*filesystem.RegularInode"
COMPUTED = "*filesystem.ComputedRegularInode"
SYMLINK = "*filesystem.SymlinkInode"
SPECIAL = "*filesystem.SpecialInode"

_OWNER = {"Uid": UINT, "Gid": UINT}
_MTIME = {"MtimeNanoSeconds": INT, "MtimeSeconds": INT}
_ENTRIES = Slice(Struct("DirectoryEntry", Name=STRING, InodeNumber=UINT))
_INODES = {
    DIRECTORY: Struct("DirectoryInode", EntryList=_ENTRIES, Mode=UINT, **_OWNER),
    REGULAR: Struct("RegularInode", Mode=UINT, **_OWNER, **_MTIME, Size=UINT, Hash=HASH),
    COMPUTED: Struct("ComputedRegularInode", Mode=UINT, **_OWNER, Source=STRING),
    SYMLINK: Struct("SymlinkInode", **_OWNER, Symlink=STRING),
    SPECIAL: Struct("SpecialInode", Mode=UINT, **_OWNER, **_MTIME, Rdev=UINT),
}
_FILE_SYSTEM = Struct(
    "FileSystem",
    InodeTable=Map(UINT, Interface(_INODES)),
    NumRegularInodes=UINT,
    TotalDataBytes=UINT,
    DirectoryCount=UINT,
    DirectoryInode=_INODES[DIRECTORY],
)
_TRIGGER = Struct(
    "Trigger",
    MatchLines=_STRINGS,
    Service=STRING,
    SortName=STRING,
    DoReboot=BOOL,
    DoReload=BOOL,
    HighImpact=BOOL,
)
_ANNOTATION = Struct("Annotation", Object=HASH, URL=STRING)
IMAGE = Struct(
    "Image",
    BuildBranch=STRING,
    BuildCommitId=STRING,
    BuildGitUrl=STRING,
    CreatedBy=STRING,
    CreatedFor=STRING,
    CreatedOn=TIME,
    Filter=Struct("Filter", FilterLines=_STRINGS),
    FileSystem=_FILE_SYSTEM,
    Triggers=Struct("Triggers", Triggers=Slice(_TRIGGER)),
    ReleaseNotes=_ANNOTATION,
    BuildLog=_ANNOTATION,
    ExpiresAt=TIME,
    OwnerGroups=_STRINGS,
    OwnerUsers=_STRINGS,
    Packages=Slice(Struct("Package", Name=STRING, Size=UINT, Version=STRING)),
    SourceImage=STRING,
    Tags=Map(STRING, STRING),
)

CHECK_IMAGE = Method(
    "ImageServer.CheckImage", Struct("Request", ImageName=STRING), Struct("Reply", ImageExists=BOOL)
)
CHECK_DIRECTORY = Method(
    "ImageServer.CheckDirectory",
    Struct("Request", DirectoryName=STRING),
    Struct("Reply", DirectoryExists=BOOL),
)
MAKE_DIRECTORY = Method(
    "ImageServer.MakeDirectory", Struct("Request", DirectoryName=STRING, MakeAll=BOOL), _NOTHING
)
ADD_IMAGE = Method("ImageServer.AddImage", Struct("Request", ImageName=STRING, Image=IMAGE), _NOTHING)
GET_IMAGE = Method(
    "ImageServer.GetImage",
    Struct("Request", ImageName=STRING, IgnoreFilesystem=BOOL),
    Struct("Reply", Image=IMAGE),
)
FIND_LATEST_IMAGE = Method(
    "ImageServer.FindLatestImage",
    Struct("Request", DirectoryName=STRING),
    Struct("Reply", ImageName=STRING, Error=STRING),
)
CHANGE_IMAGE_EXPIRATION = Method(
    "ImageServer.ChangeImageExpiration",
    Struct("Request", ImageName=STRING, ExpiresAt=TIME),
    Struct("Reply", Error=STRING),
)
LIST_SELECTED_IMAGES = Method(
    "ImageServer.ListSelectedImages", Struct("Request", DirectoryName=STRING), _NOTHING
)
CHECK_OBJECTS = Method(
    "ObjectServer.CheckObjects",
    Struct("Request", Hashes=Slice(HASH)),
    Struct("Reply", ObjectSizes=Slice(UINT)),
)
ADD_OBJECTS = Method(
    "ObjectServer.AddObjects",
    Struct("Request", Length=UINT, ExpectedHash=HASH),
    Struct("Reply", ErrorString=STRING, Hash=HASH, Added=BOOL),
)
GET_OBJECTS = Method(
    "ObjectServer.GetObjects",
    Struct("Request", Hashes=Slice(HASH)),
    Struct("Reply", ResponseString=STRING, ObjectSizes=Slice(UINT)),
)
BUILD_IMAGE = Method(
    "Imaginator.BuildImage",
    Struct(
        "Request",
        StreamName=STRING,
        GitBranch=STRING,
        ExpiresIn=INT,
        MaxSourceAge=INT,
        MaximumBuildDuration=INT,
        Variables=Map(STRING, STRING),
        StreamBuildLog=BOOL,
        DisableRecursiveBuild=BOOL,
        ReturnImage=BOOL,
    ),
    Struct("Reply", BuildLog=BYTES, ImageName=STRING, ErrorString=STRING),
)
