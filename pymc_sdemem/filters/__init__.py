"""The Kalman and particle filters, their guide, and the control of their time steps."""
