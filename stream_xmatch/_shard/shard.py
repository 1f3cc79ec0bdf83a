"""One partition's engine. A step is first prepared, and applied to the local store only once Kafka has it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from stream_xmatch._arrays import join
from stream_xmatch._engine.engine import Border, Engine, Step
from stream_xmatch._engine.screening import model_for
from stream_xmatch._errors import StoreError
from stream_xmatch._inputs.messages import MessageDecoder
from stream_xmatch._inputs.options import ReadOptions
from stream_xmatch._model.settings import EDITION, Model, Settings
from stream_xmatch._shard import letters
from stream_xmatch._shard.border import Mail, SeamBorder, TileBorder
from stream_xmatch._shard.ground import DISC
from stream_xmatch._shard.tiling import Tiling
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
    """`agree` turns this partition's idea of the object density into the one that all partitions share."""

    def __init__(
        self,
        store: Store,
        tiling: Tiling,
        partition: int,
        settings: Settings,
        agree: Callable[[float], float],
        edition: int = EDITION,
    ) -> None:
        if store.totals.steps and (store.totals.partition, store.totals.partitions) != (partition, tiling.partitions):
            raise StoreError(f"the store at {store.path} is not partition {partition} of {tiling.partitions}")
        self.store, self._tiling, self._partition = store, tiling, partition
        self._settings, self._agree = settings, agree
        self._first_model = Model.new(settings, edition)
        self._engine = Engine(store, settings, sharded=True, first_model=self._first_model)
        self._decoder = MessageDecoder(ReadOptions())

    def prepare(
        self, messages: Sequence[bytes], origin: Callable[[int], str], received_at_ms: int | None = None
    ) -> Prepared:
        """Works out a step from the first of the partition's next messages, as many as can share one."""
        adopting, used = messages[0].startswith(letters.HANDOVER), letters.in_one_step(messages)
        claims = [i for i in range(used) if messages[i].startswith(letters.CLAIM)]
        others = [i for i in range(used) if not messages[i].startswith(letters.CLAIM)]
        payloads, mail = [messages[i] for i in others], Mail()
        border: Border | None = None
        if adopting:
            handovers = [letters.Handover.decode(payload) for payload in payloads]
            others = [i for i, handover in zip(others, handovers, strict=True) for _ in handover.batches]
            payloads, border = [batch for handover in handovers for batch in handover.batches], SeamBorder(handovers)
        elif self._partition != self._tiling.seam:
            discs = join([letters.decode_claim(messages[i]) for i in claims], DISC)
            border = tile = TileBorder(self._tiling, self._partition, discs)
            mail = tile.mail
        told = [letters.split_densities(payload) for payload in payloads]
        piece = self._decoder.piece([payload for _, payload in told], lambda i: origin(others[i]))
        batch = replace(
            piece.batch, densities=np.array([packed for packed, _ in told], np.int64)[piece.detection_records]
        )
        if adopting and batch.rejects:
            raise StoreError(f"the hand-over at {batch.rejects[0].origin} is damaged: {batch.rejects[0].reason}")

        if self._first_model.awaits_density and len(batch.detections):
            first = self._first_model
            own = self.store.model if self.store.totals.used else model_for(batch.detections, first, self._settings)
            self._first_model = first.with_density(self._agree(own.object_density))
            self._engine = Engine(self.store, self._settings, sharded=True, first_model=self._first_model)
        txn = self._engine.begin()
        txn.totals.partition, txn.totals.partitions = self._partition, self._tiling.partitions
        step = self._engine.prepare(txn, batch, received_at_ms, border=border, published=adopting)
        return Prepared(used, step, mail, txn)

    def apply(self, prepared: Prepared, local_positions: Mapping[str, Any]) -> None:
        """Unsynced, since the changelog has it. `local_positions` say how far the changelog has been applied."""
        self.store.commit(prepared.txn, local_positions, None, sync=False)
