"""Plain, slow sums to judge the engine by. They share no code with it."""

import itertools

import numpy as np
from ase import units
from ase.geometry import find_mic, minkowski_reduce
from scipy.special import erfc

COULOMB = units.Hartree * units.Bohr


def rms(vectors):
    return np.sqrt((np.asarray(vectors) ** 2).sum(axis=-1).mean())


def pairs_within(positions, cell, radius):
    """Yield (i, j, r_j - r_i, r) for all ordered pairs, image by image."""
    cell = np.array(minkowski_reduce(cell)[0])
    wrapped = (positions @ np.linalg.inv(cell)) % 1 @ cell
    reach = np.ceil(radius * np.linalg.norm(np.linalg.inv(cell), axis=0)).astype(int)
    apart = wrapped[None] - wrapped[:, None]
    for shift in itertools.product(*(range(-n, n + 1) for n in reach)):
        d = apart + shift @ cell
        r = np.linalg.norm(d, axis=2)
        if not any(shift):
            np.fill_diagonal(r, np.inf)
        i, j = np.nonzero(r < radius)
        yield i, j, d[i, j], r[i, j]


def ewald(positions, cell, charges, exclusions=()):
    """Energy and forces with a tin-foil boundary and a neutralising background, to about 1e-13."""
    q, cell = np.asarray(charges, float), np.array(minkowski_reduce(cell)[0])
    volume = abs(np.linalg.det(cell))
    alpha = 5.8 / volume ** (1 / 3)
    energy = -alpha / np.sqrt(np.pi) * (q @ q) - np.pi * q.sum() ** 2 / (2 * volume * alpha**2)
    forces = np.zeros((len(q), 3))
    for i, j, d, r in pairs_within(positions, cell, 5.7 / alpha):
        screened = erfc(alpha * r) / r
        gaussian = 2 * alpha / np.sqrt(np.pi) * np.exp(-((alpha * r) ** 2))
        energy += (q[i] * q[j] * screened).sum() / 2
        np.add.at(forces, j, (q[i] * q[j] * (screened + gaussian) / r**2)[:, None] * d)

    limit = 2 * 5.7 * alpha
    reach = (limit * np.linalg.norm(cell, axis=1) / (2 * np.pi)).astype(int)
    modes = np.array(list(itertools.product(*(range(-n, n + 1) for n in reach))))
    k = 2 * np.pi * modes[: len(modes) // 2] @ np.linalg.inv(cell).T
    k = k[np.linalg.norm(k, axis=1) < limit]
    k2 = (k**2).sum(axis=1)
    green = 4 * np.pi / volume * np.exp(-k2 / (4 * alpha**2)) / k2
    cosine, sine = np.cos(positions @ k.T), np.sin(positions @ k.T)
    real, imaginary = q @ cosine, q @ sine
    energy += green @ (real**2 + imaginary**2)
    forces += 2 * q[:, None] * (((sine * real - cosine * imaginary) * green) @ k)

    energy, forces = COULOMB * energy, COULOMB * forces
    if len(exclusions):
        i, j = np.transpose(exclusions)
        bare = pair_terms(positions, cell, exclusions, coulomb(q[i] * q[j]))
        energy, forces = energy - bare[0], forces - bare[1]
    return energy, forces


def coulomb(products):
    return lambda r: COULOMB * products / r


def twelve_six(sigma, epsilon):
    return lambda r: 4 * epsilon * ((sigma / r) ** 12 - (sigma / r) ** 6)


def pair_terms(positions, cell, pairs, potential):
    """Energy and forces of `potential(r)` between the nearest images of the given pairs."""
    i, j = np.transpose(pairs)
    d, r = find_mic(positions[j] - positions[i], cell)
    push = (-potential(r + 1e-30j).imag * 1e30 / r)[:, None] * d
    forces = np.zeros_like(positions)
    np.add.at(forces, j, push)
    np.add.at(forces, i, -push)
    return potential(r).sum(), forces


def lennard_jones(positions, cell, cutoff, sigma, epsilon, mixing, switch=None, shift=False):
    energy, forces = 0.0, np.zeros_like(positions)
    for i, j, d, r in pairs_within(positions, cell, cutoff):
        size = np.sqrt(sigma[i] * sigma[j]) if mixing == "geometric" else (sigma[i] + sigma[j]) / 2
        plain = twelve_six(size, np.sqrt(epsilon[i] * epsilon[j]))
        z = r + 1e-30j  # the imaginary part carries the derivative
        u = plain(z) - shift * plain(cutoff)
        if switch:
            x = np.where(r > switch, (z - switch) / (cutoff - switch), 0)
            u = u * (1 - 10 * x**3 + 15 * x**4 - 6 * x**5)
        energy += u.real.sum() / 2
        np.add.at(forces, j, (-u.imag * 1e30 / r)[:, None] * d)
    return energy, forces


def slab_ewald(positions, cell, charges):
    """Parry's two-dimensional Ewald energy, for a cell whose first two vectors are in the xy plane."""
    q, plane = np.asarray(charges, float), np.asarray(cell)[:2, :2]
    area = abs(np.linalg.det(plane))
    alpha = 2.0 / np.sqrt(area)
    d, products = positions[None] - positions[:, None], np.outer(q, q)
    z = d[..., 2]
    sheets = z * (1 - erfc(alpha * z)) + np.exp(-((alpha * z) ** 2)) / (alpha * np.sqrt(np.pi))
    energy = -alpha / np.sqrt(np.pi) * (q @ q) - np.pi / area * (products * sheets).sum()
    for n in itertools.product(range(-6, 7), repeat=2):
        r = np.linalg.norm(d + [*(n @ plane), 0], axis=2)
        if any(n):
            k = 2 * np.pi * (n @ np.linalg.inv(plane).T)
            g = np.linalg.norm(k)
            decay = sum(np.exp(s * g * z) * erfc(g / (2 * alpha) + s * alpha * z) for s in (1, -1))
            energy += np.pi / (2 * area * g) * (products * np.cos(d[..., :2] @ k) * decay).sum()
        else:
            np.fill_diagonal(r, np.inf)
        energy += (products * erfc(alpha * r) / r).sum() / 2
    return COULOMB * energy


def numerical_virial(energy_of, positions, cell, size=1e-5):
    """-dE/d(strain) by central differences of ``energy_of(positions, cell)``."""
    virial = np.zeros((3, 3))
    for a, b in itertools.combinations_with_replacement(range(3), 2):
        strain = np.zeros((3, 3))
        strain[a, b] += size / 2
        strain[b, a] += size / 2
        grown, shrunk = (np.eye(3) + s * strain for s in (1, -1))
        change = energy_of(positions @ grown, cell @ grown) - energy_of(
            positions @ shrunk, cell @ shrunk
        )
        virial[a, b] = virial[b, a] = -change / (2 * size)
    return virial


def pair_sum(positions, cell, cutoff, potential):
    """Energy, forces and virial of ``potential(i, j, r)`` within the cutoff. It must take complex r."""
    energy, forces, virial = 0.0, np.zeros_like(positions), np.zeros((3, 3))
    for i, j, d, r in pairs_within(positions, cell, cutoff):
        u = potential(i, j, r + 1e-30j)
        push = (-u.imag * 1e30 / r)[:, None] * d
        energy, virial = energy + u.real.sum() / 2, virial + push.T @ d / 2
        np.add.at(forces, j, push)
    return energy, forces, virial
