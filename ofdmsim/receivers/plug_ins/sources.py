"""The files that a plug-in is made of: its module, and the user's modules that it imports."""

import ast
import hashlib
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from functools import lru_cache
from importlib.machinery import all_suffixes
from pathlib import Path

_LIBRARIES = ("site-packages", "dist-packages")


def file_of(module: str, root: Path) -> Path | None:
    """Where a module lies under one entry of Python's path, if it does."""
    stem = root.joinpath(*module.split("."))
    files = [stem / "__init__.py", *(Path(f"{stem}{suffix}") for suffix in all_suffixes())]
    return next((file for file in files if file.is_file()), None)


def root_of(module: str, file: str) -> Path:
    """The entry of Python's path from which `file` is imported as `module`."""
    path = Path(file).absolute()
    return path.parents[min(module.count(".") + (path.stem == "__init__"), len(path.parents) - 1)]


def is_installed(path: Path) -> bool:
    in_library = any(part in _LIBRARIES for part in path.parts)
    return in_library or path.is_relative_to(sysconfig.get_path("stdlib"))


def is_reserved(module: str) -> bool:
    return module.partition(".")[0] in (*sys.stdlib_module_names, "ofdmsim", "__main__")


def source_files(module: str, root: Path) -> dict[str, Path]:
    """By module name, each after those that it imports. Other libraries are left out."""
    files: dict[str, Path] = {}
    visited: set[str] = set()
    only = module.partition(".")[0] if is_installed(root) else None

    def visit(name: str) -> None:
        if not name or name in visited or is_reserved(name):
            return
        visited.add(name)
        if only in (None, name.partition(".")[0]):
            visit(name.rpartition(".")[0])
            if file := file_of(name, root):
                package = name if file.stem == "__init__" else name.rpartition(".")[0]
                for imported in _imports(file.read_bytes(), package):
                    visit(imported)
                files[name] = file

    visit(module)
    return files


def digest_of_files(files: Mapping[str, Path]) -> str:
    """The same wherever the files lie, and whichever system's line ends they have."""
    digest = hashlib.sha256()
    for name in sorted(files):
        digest.update(f"\0{name}\0".encode() + files[name].read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()[:16]


@lru_cache(maxsize=1024)
def _imports(source: bytes, package: str) -> tuple[str, ...]:
    try:
        return tuple(name for node in ast.walk(ast.parse(source)) for name in _named(node, package))
    except (SyntaxError, ValueError):  # compiled code, or a mistake that importing will report
        return ()


def _named(node: ast.AST, package: str) -> Iterator[str]:
    if isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        above = package.rsplit(".", node.level - 1)[0] if node.level else ""
        start = ".".join(filter(None, (above, node.module)))
        yield from (f"{start}.{alias.name}" for alias in node.names if start)
