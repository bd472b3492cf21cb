"""What the builder and the agent say to each other. A message is a tag, a 32-bit length and a payload."""

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Iterable, Iterator

# Both ways.
PUT = b"P"  # A `WireEntry`. Unless it is a hard link, a regular file's DATA and ZEROS follow, up to END.
DATA = b"D"
ZEROS = b"0"  # How many bytes of them, in decimal.
REMOVE = b"X"  # A path.
END = b"."
# From the builder.
SETTLE = b"S"  # The last PUT or REMOVE has been sent. Answered by END.
WATCH = b"W"  # A directory. Answered by END.
REPORT = b"R"  # A watched directory. Answered by its changes, up to END.
READ = b"F"  # A small file. Answered by DATA.
RUN = b"!"  # The streams to use, the directory, the arguments and the environment.
INPUT = b"<"  # Answered by TAKEN. An empty one ends the input.
RESIZE = b"#"  # A `struct winsize`.
# From the agent.
STDOUT = b"1"
STDERR = b"2"
TAKEN = b">"
LEFT = b"&"  # The names of the processes that the command left running.
EXITED = b"$"  # The status, or nothing if the command could not be started.
FAILED = b"?"  # Why the agent cannot go on.

# The streams of a command.
MERGED, APART, PIPED, TERMINAL = b"merged", b"apart", b"piped", b"terminal"
KEPT = b"kept"  # Merged, of a command whose changes are kept: its daemons get time to stop.

# What a command leaves running has this long to end by itself, and then this long after SIGTERM.
LINGER_SECONDS, STOP_SECONDS = 0.5, 30

BLOCK_SIZE = 1 << 16
_LONGEST_PAYLOAD = 32 << 20
_ZERO_BLOCK = bytes(BLOCK_SIZE)


class WireEntry:
    def __init__(
        self,
        path: bytes,
        numbers: "Iterable[int]",
        target: bytes,
        linked_to: bytes,
        xattrs: "Iterable[tuple[bytes, bytes]]",
    ) -> None:
        """The mode includes the type. `linked_to` is an earlier path of the same inode, or empty."""
        self.path = path
        self.mode, self.uid, self.gid, self.mtime, self.major, self.minor = numbers
        self.target = target
        self.linked_to = linked_to
        self.xattrs = dict(xattrs)

    def encode(self) -> bytes:
        numbers = b"%d %d %d %d %d %d" % (self.mode, self.uid, self.gid, self.mtime, self.major, self.minor)
        xattrs = [part for item in self.xattrs.items() for part in item]
        return pack([self.path, numbers, self.target, self.linked_to, *xattrs])

    @classmethod
    def decode(cls, payload: bytes) -> "WireEntry":
        path, numbers, target, linked_to, *rest = unpack(payload)
        xattrs = zip(rest[::2], rest[1::2], strict=True)
        return cls(path, map(int, numbers.split()), target, linked_to, xattrs)


def message(tag: bytes, payload: bytes = b"") -> bytes:
    return tag + len(payload).to_bytes(4, "big") + payload


def read_message(read_exactly: "Callable[[int], bytes]") -> tuple[bytes, bytes]:
    head = read_exactly(5)
    size = int.from_bytes(head[1:], "big")
    if size > _LONGEST_PAYLOAD:
        raise ValueError(f"a message claims {size} bytes")
    return head[:1], read_exactly(size)


def content_messages(chunks: "Iterable[bytes | int]") -> "Iterator[bytes]":
    """A number stands for that many zeros."""
    zeros = 0
    for chunk in chunks:
        if isinstance(chunk, int):
            zeros += chunk
            continue
        for start in range(0, len(chunk), BLOCK_SIZE):
            if (block := chunk[start : start + BLOCK_SIZE]) == _ZERO_BLOCK:
                zeros += BLOCK_SIZE
            else:
                yield (message(ZEROS, b"%d" % zeros) if zeros else b"") + message(DATA, block)
                zeros = 0
    yield (message(ZEROS, b"%d" % zeros) if zeros else b"") + message(END)


def pack(fields: "Iterable[bytes]") -> bytes:
    return b"".join([len(field).to_bytes(4, "big") + field for field in fields])


def unpack(payload: bytes) -> list[bytes]:
    fields, start = [], 0
    while start < len(payload):
        end = start + 4 + int.from_bytes(payload[start : start + 4], "big")
        fields.append(payload[start + 4 : end])
        start = end
    return fields
