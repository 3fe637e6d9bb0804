"""Power traces, log readers, generated workloads, storage, background load and PV."""
