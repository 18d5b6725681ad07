"""Zarr's access to an object store. This file is imported only when needed, since importing Zarr is slow."""

from collections.abc import AsyncIterator

from zarr.storage import FsspecStore


class RemoteStore(FsspecStore):
    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        """List a folder without its marker object, which Zarr would take for a subgroup that holds itself."""
        async for name in super().list_dir(prefix):
            if name.strip("/"):
                yield name
