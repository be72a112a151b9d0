"""`compshadow check`: whether the method's assumptions hold on a device."""
