import subprocess
from pathlib import Path

import pytest

from imaginator.manifest.project.project import Project


class Site:
    """A project on disk with the stream `app`. A name that starts with `app/` is in its manifest."""

    def __init__(self, root: Path) -> None:
        self.root = root
        self.app = root / "manifests/app"
        self.write({"app/manifest": '{"SourceImage": "base"}'})

    def path(self, name: str) -> Path:
        path = self.root / (f"manifests/{name}" if name.startswith("app/") else name)
        path.parent.mkdir(parents=True, exist_ok=True)
        return path

    def write(self, files: dict) -> "Site":
        """A value is text, bytes, a `Path` for a link's target, or None to remove the file."""
        for name, content in files.items():
            path = self.path(name)
            path.unlink(missing_ok=True)
            if isinstance(content, Path):
                path.symlink_to(content)
            elif content is not None:
                path.write_bytes(content.encode() if isinstance(content, str) else content)
                path.chmod(0o644)
        return self

    def project(self, files=None, config=None) -> Project:
        return Project(self.write(files or {}).root, config and self.root / config)

    def stream(self, files=None, name="app"):
        """The stream, which must load without so much as a warning."""
        project = self.project(files)
        stream, problems, *_ = project.load(name)
        assert (*project.problems, *problems) == ()
        return stream

    def problems(self, files=None, name="app") -> list[str]:
        project = self.project(files)
        problems = (
            *project.problems,
            *(it for it in project.load(name).problems if it not in project.problems),
        )
        assert all(problem.hint for problem in problems)
        return [str(problem).replace("manifests/app/", "") for problem in problems]

    def problem(self, files=None, name="app") -> str:
        [problem] = self.problems(files, name)
        return problem

    def git(self, *arguments: str, cwd: Path | None = None) -> None:
        subprocess.run(["git", *arguments], cwd=cwd or self.root, check=True, capture_output=True)


@pytest.fixture
def site(tmp_path):
    return Site(tmp_path.resolve() / "project")
