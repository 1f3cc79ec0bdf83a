"""One partition's engine. A step is first prepared, and applied to the local store only once Kafka has it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from stream_xmatch._base.arrays import join
from stream_xmatch._base.errors import StoreError
from stream_xmatch._engine.calibration import Calibration
from stream_xmatch._engine.engine import Border, Engine, Step
from stream_xmatch._io.alerts.messages import MessageDecoder
from stream_xmatch._io.options import ReadOptions
from stream_xmatch._run.shard import shard_messages
from stream_xmatch._run.shard.border import Mail, SeamBorder, TileBorder
from stream_xmatch._run.shard.ceded import DISC
from stream_xmatch._run.shard.tiling import Tiling
from stream_xmatch._store.store import Store, Transaction


@dataclass(frozen=True)
class Prepared:
    """A step that has changed nothing yet. All of it must reach Kafka in one transaction, or none."""

    used: int  # how many of the messages it took
    step: Step
    mail: Mail  # (partition, message), to be sent in this order
    txn: Transaction

    def changes(self, positions: Mapping[str, Any]) -> list[tuple[bytes, bytes | None]]:
        """Adds `positions`, and returns the changelog's entries. None deletes a key."""
        self.txn.finish(positions)
        return self.txn.changes()


class Shard:
    def __init__(self, store: Store, tiling: Tiling, partition: int, calibration: Calibration) -> None:
        if store.totals.steps and (store.totals.partition, store.totals.partitions) != (partition, tiling.partitions):
            raise StoreError(f"the store at {store.path} is not partition {partition} of {tiling.partitions}")
        self.store, self._tiling, self._partition = store, tiling, partition
        self._engine = Engine(store, calibration, sharded=True)
        self._decoder = MessageDecoder(ReadOptions())

    def prepare(
        self, messages: Sequence[bytes], origin: Callable[[int], str], received_at_ms: int | None = None
    ) -> Prepared:
        """Works out a step from the first of the partition's next messages, as many as can share one."""
        adopting, used = messages[0].startswith(shard_messages.HANDOVER), shard_messages.in_one_step(messages)
        claims = [i for i in range(used) if messages[i].startswith(shard_messages.CLAIM)]
        others = [i for i in range(used) if not messages[i].startswith(shard_messages.CLAIM)]
        payloads, mail = [messages[i] for i in others], Mail()
        border: Border | None = None
        if adopting:
            handovers = [shard_messages.Handover.decode(payload) for payload in payloads]
            others = [i for i, handover in zip(others, handovers, strict=True) for _ in handover.batches]
            payloads, border = [batch for handover in handovers for batch in handover.batches], SeamBorder(handovers)
        elif self._partition != self._tiling.seam:
            discs = join([shard_messages.decode_claim(messages[i]) for i in claims], DISC)
            border = tile = TileBorder(self._tiling, self._partition, discs)
            mail = tile.mail
        told = [shard_messages.split_densities(payload) for payload in payloads]
        piece = self._decoder.piece([payload for _, payload in told], lambda i: origin(others[i]))
        batch = replace(
            piece.batch, densities=np.array([packed for packed, _ in told], np.int64)[piece.detection_records]
        )
        if adopting and batch.rejects:
            raise StoreError(f"the hand-over at {batch.rejects[0].origin} is damaged: {batch.rejects[0].reason}")

        txn = self._engine.begin()
        txn.totals.partition, txn.totals.partitions = self._partition, self._tiling.partitions
        step = self._engine.prepare(txn, batch, received_at_ms, border=border, published=adopting)
        return Prepared(used, step, mail, txn)

    def apply(self, prepared: Prepared, local_positions: Mapping[str, Any]) -> None:
        """Unsynced, since the changelog has it. `local_positions` say how far the changelog has been applied."""
        self.store.commit(prepared.txn, local_positions, None, sync=False)
