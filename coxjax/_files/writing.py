"""Write a file whole or not at all."""

import os
import secrets
from pathlib import Path


def write_whole(path: Path, content: bytes | bytearray) -> None:
    """Write beside the file and then rename, so that a failure leaves what was there before."""
    target = Path(os.path.realpath(path))  # a link keeps pointing at the file
    if target.exists() and not target.is_file():  # renaming would replace a device or a pipe
        what = "Is a directory" if target.is_dir() else "It is not a regular file"
        raise OSError(f"Cannot write {str(path)!r}: {what}.")
    draft = target.with_name(f".coxjax-{secrets.token_hex(8)}")
    try:
        with draft.open("xb") as file:
            try:
                if target.exists():
                    draft.chmod(target.stat().st_mode)
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
                file.close()
                draft.replace(target)
            finally:
                draft.unlink(missing_ok=True)
    except OSError as error:
        raise OSError(f"Cannot write {str(path)!r}: {error.strerror}.") from None
