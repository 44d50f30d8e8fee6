"""Sends one datagram of 1,000 bytes for each of many flows."""

import socket
import sys
import time
from random import Random

rng = Random(1)
# Source ports that the kernel chose would hash differently in each run.
for port in rng.sample(range(1024, 65536), 400):
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sender:
        sender.bind(("", port))
        for _ in range(50):
            sender.sendto(bytes(958), (sys.argv[1], rng.randrange(1024, 65536)))
    time.sleep(0.025)
