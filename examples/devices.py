"""Four workers share two devices. One is killed while it has a device, and no device is lost."""

import multiprocessing
import os
import time

import psutil

from namedmutex import NamedSemaphore


def reset(device):
    print(f"Resetting device {device}.", flush=True)


def work(devices, job, seconds):
    with devices.hold(timeout=60) as slot:
        time.sleep(seconds)
        return f"Job {job} ran on device {slot.index}."


if __name__ == "__main__":
    devices = NamedSemaphore(f"example.devices.{os.getpid()}", 2, on_abandoned=reset)
    with multiprocessing.Pool(4) as pool:  # it replaces a dead worker, but drops that one's job
        pool.apply_async(work, (devices, "stuck", 3600))
        while (stuck := devices.owners()[0]) is None:
            time.sleep(0.01)
        results = [pool.apply_async(work, (devices, job, 0.05)) for job in range(8)]
        print("Killing the worker that has device 0.", flush=True)
        psutil.Process(stuck.pid).kill()  # as the out-of-memory killer might
        lines = [result.get(60) for result in results]
    with devices.hold(timeout=60), devices.hold(timeout=60):
        print(*lines, "Both devices are still there.", sep="\n")
