"""A process that sends long UDP flows at their rates, and counts what arrives.

`datagrams.py` runs it as a script. It imports only the standard library, so that it starts at once.
It reads its jobs, says that it is ready, reads the zero of the trial's clock, and writes its
report: a line of JSON each.
"""

import heapq
import json
import random
import socket
import sys
import time
from contextlib import suppress
from typing import NamedTuple

# Waking more often would only take processor time from the switches.
_TICK_S = 0.001
_SAMPLE_S = 0.1
# Few enough for a socket's default buffer, and for the clock to be read often when behind.
_BATCH = 32


class Job(NamedTuple):
    # The descriptors of two sockets that are connected to each other, and do not block.
    sender: int
    receiver: int
    payload_bytes: int
    start_s: float
    gap_s: float
    seed: int


class Report(NamedTuple):
    # The most that a datagram was sent late, or was overdue at the end.
    lag_s: float
    times_s: list[float]
    # By job, the payload bytes received by each of those times.
    totals: list[list[float]]


class Stream:
    def __init__(self, job: Job) -> None:
        self._job = job
        self._sender = socket.socket(fileno=job.sender)
        self._receiver = socket.socket(fileno=job.receiver)
        self._payload, self._sink = bytes(job.payload_bytes), bytearray(job.payload_bytes)
        self._random = random.Random(job.seed).random
        self._sent = self._received_bytes = 0

    def send(self) -> float:
        """Send a datagram, and return when the next is due.

        That is at a random point of its own gap. Flows with equal, even gaps would reach a full
        queue in the same order every time, and the first would take all the room.
        """
        self._sender.send(self._payload)
        self._sent += 1
        if not self._sent % _BATCH:
            self.receive()
        return self._job.start_s + (self._sent + self._random() - 0.5) * self._job.gap_s

    def receive(self) -> float:
        """The bytes that have arrived so far."""
        with suppress(BlockingIOError):
            while True:
                self._received_bytes += self._receiver.recv_into(self._sink)
        return self._received_bytes


def pace(streams: list[Stream], starts_s: list[float], zero: float, stop_s: float) -> Report:
    due = sorted((start_s, index) for index, start_s in enumerate(starts_s))
    times_s: list[float] = []
    totals: list[list[float]] = [[] for _ in streams]
    lag_s = sample_s = 0.0
    while True:
        now_s = time.monotonic() - zero
        lag_s = max(lag_s, min(now_s, stop_s) - due[0][0])
        if now_s >= sample_s:
            times_s.append(now_s)
            for stream, counts in zip(streams, totals, strict=True):
                counts.append(stream.receive())
            sample_s = min(now_s + _SAMPLE_S, stop_s)
        if now_s >= stop_s:
            return Report(lag_s, times_s, totals)
        for _ in range(_BATCH):
            due_s, index = due[0]
            if due_s > now_s:
                wake_s = min(max(due_s, now_s + _TICK_S), sample_s)
                time.sleep(max(0.0, zero + wake_s - time.monotonic()))
                break
            try:
                heapq.heapreplace(due, (streams[index].send(), index))
            except BlockingIOError:  # it stays due, so the wait counts as lag
                time.sleep(_TICK_S)
                break


def main() -> None:
    stop_s, rows = json.loads(input())
    jobs = [Job(*row) for row in rows]
    streams = [Stream(job) for job in jobs]
    print(json.dumps("ready"), flush=True)
    zero = json.loads(input())
    json.dump(pace(streams, [job.start_s for job in jobs], zero, stop_s), sys.stdout)


if __name__ == "__main__":
    main()
