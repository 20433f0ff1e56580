"""The samplers: a file for each, with its extended target, its sweep, its state and its options.

The files use the paper's notation. Subject ``m`` has data ``y_m``, effects ``eta_m``, a latent path
``x_m``, and filter noise ``u_m`` with density ``p(u_m)``. The shared parameters ``theta`` are
``sigma``, which enters only the observation density, ``phi_X``, which moves the path, and the
hyperparameters ``phi_eta``. The filter's estimate ``Z(y_m | eta_m, theta, u_m)`` is unbiased: its
mean over ``u_m`` is the likelihood ``p(y_m | eta_m, theta)``.
"""
