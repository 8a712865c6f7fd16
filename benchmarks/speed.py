"""Every figure on speed, on whatever device JAX finds. Run nothing else beside it."""

import argparse

import common
import scaling
import startup
import successes
import throughput

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20, help="for the seconds per success")
    seeds = parser.parse_args().seeds
    common.header("scipy", "cma", "evosax")
    startup.report()
    throughput.report()
    scaling.report()
    successes.report(seeds)
