"""Device noise on Aer: the Zuchongzhi 2.1 model, IBM's snapshots and correlated readout."""
