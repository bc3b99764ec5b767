"""Connecting to a scheduler that other clients use too."""

import gc
import threading

import pytest
from distributed import Client, LocalCluster, SchedulerPlugin

from sojourn.engine.cluster import connect
from sojourn.schemas.errors import ClusterError


class CancelsMeanwhile(SchedulerPlugin):
    """Tells every client of a cancellation just as the first few connect, as another user's job may."""

    def __init__(self, times):
        self.times = times

    def add_client(self, scheduler, client):
        if self.times:
            self.times -= 1
            scheduler.loop.add_callback(scheduler.report, {"op": "cancelled-keys", "keys": [], "reason": "", "msg": ""})


def test_news_for_all_clients_does_not_fail_one_that_is_connecting():
    with LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster:
        plugin = CancelsMeanwhile(times=3)
        cluster.scheduler.add_plugin(plugin)
        with connect(cluster.scheduler_address) as client:
            assert client.nthreads() == {}
        assert plugin.times < 3


def test_a_refused_client_leaves_nothing_for_the_garbage_collector_to_close(free_port):
    """The collector may run while Dask holds the lock that closing needs, and the process then hangs."""
    gc.collect()
    threads = set(threading.enumerate())
    gc.disable()
    try:
        with pytest.raises(ClusterError, match="certificate"), connect(f"tls://127.0.0.1:{free_port()}"):
            pass
        assert [thread for thread in set(threading.enumerate()) - threads if thread.name == "IO loop"] == []
        assert [one for one in gc.get_objects() if type(one) is Client and one.status == "connecting"] == []
    finally:
        gc.enable()
