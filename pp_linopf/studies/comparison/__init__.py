"""Each model beside the AC power flow, on one net."""
