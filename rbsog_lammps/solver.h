// The k-space style.
#pragma once

#include "plan.h"

#include "comm.h"
#include "kspace.h"
#include "output.h"

#include <memory>

namespace rbsog {

// Stands in for the solver that the script named, and keeps it. That one still checks the set-up,
// chooses Ewald's g and serves `compute group/group`, so all three are as in plain LAMMPS.
class Solver : public KSpace {
 public:
  Plan plan;

  Solver(LAMMPS *lmp, KSpace *named) : KSpace(lmp), named(named) { copy_settings(*named, *this); }

  KSpace *hand_back() {
    if (!plan.declined) copy_settings(*this, *named);  // or else it has just chosen its grid
    return named.release();
  }

  const KSpace &own_solver() const { return *named; }

  void init() override {
    copy_settings(*this, *named);
    sharpen_screening();
    named->init();
    g_ewald = named->g_ewald;
    accuracy = named->accuracy;
    scale = 1;
    fftbench = 0;
    warn_nonneutral = named->warn_nonneutral;
    two_charge();
  }

  void setup() override {}
  void reset_grid() override { named->reset_grid(); }
  int modify_param(int count, char **words) override { return named->modify_param(count, words); }

  void compute(int eflag, int vflag) override {
    if (respa_level >= 0 && plan.pair_level >= 0)
      sum_on_own_level();
    else
      sum(eflag, vflag);
  }

  // Where rRESPA has the pair style on a level of its own, we sum everything there, and move
  // erf(g r) / r to the k-space level. That may see other positions, as under fix filter/corotate.
  void enter_level(int level) { respa_level = level; }
  void leave_level(int eflag, int vflag) {
    if (std::exchange(respa_level, -1) != plan.pair_level || plan.pair_level < 0) return;
    sum(eflag, vflag);
    add_smooth_sum(-1);
  }

  void compute_group_group(int first, int second, int common) override {
    if (!common) {  // it reads what a step leaves behind, but that step's forces are unwanted
      auto *forces = static_cast<double *>(first_row(atom->f));
      std::vector<double> kept(forces, forces + 3L * (atom->nlocal + atom->nghost) * comm->nthreads);
      (*named).*(&Solver::scale) = scale;
      named->setup();
      named->compute(0, 0);
      std::copy(kept.begin(), kept.end(), forces);
    }
    named->compute_group_group(first, second, common);
    e2group = named->e2group;
    std::copy_n(named->f2group, 3, f2group);
  }

 private:
  std::unique_ptr<KSpace> named;
  int respa_level = -1;

  // The k-space sum, and all that we have taken over of the pair style.
  void sum(int eflag, int vflag) {
    check_plan();
    ev_init(eflag, vflag);
    int *types = plan.engine_types(lmp);
    Step &step = begin_step(lmp);
    step.types = types;
    step.energy_wanted = eflag;
    if ((step.energies_wanted = eflag_atom)) step.energies = eatom;
    if ((step.virials_wanted = vflag_atom)) step.virials = first_row(vatom);
    // Without totals, a rank's error reaches the others a step late. Nothing may be written meanwhile.
    step.wants_totals = vflag || update->ntimestep == output->next;
    step.scale = scale;
    step.verifies = is_time_to_verify(links.at(lmp), step);
    if (!take_directly(lmp, step)) call(lmp, step);
    for (Correction &each : plan.corrections) each.add(types, eflag, vflag);

    if (vflag_global) std::copy_n(step.virial, 6, virial);
    if (!eflag_global) return;
    if (plan.idle.empty()) {
      energy = step.coulomb_energy;
    } else if (comm->me == 0) {  // LAMMPS sums a pair style's energies over the ranks
      force->pair->eng_coul += step.coulomb_energy;
      force->pair->eng_vdwl += step.short_range_energy;
    }
  }

  // rRESPA neither clears nor collects the ghosts' forces on this level, but TIP4P has some.
  void sum_on_own_level() {
    if (!tip4pflag) return add_smooth_sum(1);
    const auto clear_ghosts = [&] {
      for (int i = atom->nlocal; i < atom->nlocal + atom->nghost; i++) std::fill_n(atom->f[i], 3, 0.0);
    };
    clear_ghosts();
    add_smooth_sum(1);
    comm->reverse_comm();
    clear_ghosts();
  }

  // `sign` times erf(g r) / r. It adds to the tallies that `sum` has started in this step.
  void add_smooth_sum(double sign) {
    check_plan();
    Step &step = begin_step(lmp);
    step.smooth = step.wants_totals = 1;
    if ((step.energies_wanted = eflag_atom)) step.energies = eatom;
    if ((step.virials_wanted = vflag_atom)) step.virials = first_row(vatom);
    step.scale = sign;
    call(lmp, step);

    for (int n = 0; vflag_global && n < 6; n++) virial[n] += step.virial[n];
    if (!eflag_global) return;
    if (sign > 0)
      energy = step.coulomb_energy;
    else if (comm->me == 0)
      force->pair->eng_coul += step.coulomb_energy;
  }

  // Where LAMMPS keeps the pair style, erfc(g r) at its cutoff limits the accuracy.
  void sharpen_screening() {
    int dimensions;
    double tolerance = links.at(lmp).tolerance;
    void *cutoff = force->pair ? force->pair->extract("cut_coul", dimensions) : nullptr;
    if (!cutoff || gewaldflag || tolerance >= accuracy_relative) return;
    named->g_ewald = std::sqrt(-std::log(tolerance)) / *static_cast<double *>(cutoff);
    (*named).*(&Solver::gewaldflag) = 1;
  }

  void check_plan() const {
    bool stale = !plan.ready || (!plan.idle.empty() && count_exclusions(*neighbor) != plan.exclusions);
    if (plan.ready)
      for (Pair *style : plan.idle) stale |= style->list->inum != 0;
    if (stale)
      fail(lmp, "The solver or the neighbor lists have changed since the run was set up: start a new "
                "run, without `pre no`");
  }

  // What a style declares, and what kspace_modify sets.
  static void copy_settings(const KSpace &from, KSpace &to) {
    using S = Solver;
    for (auto each : {&S::triclinic_support, &S::ewaldflag, &S::pppmflag, &S::tip4pflag,
                      &S::group_group_enable, &S::centroidstressflag, &S::differentiation_flag,
                      &S::mixflag, &S::slabflag, &S::wireflag, &S::scalar_pressure_flag,
                      &S::warn_nonneutral, &S::order, &S::order_6, &S::auto_disp_flag, &S::nx_pppm,
                      &S::ny_pppm, &S::nz_pppm, &S::nx_pppm_6, &S::ny_pppm_6, &S::nz_pppm_6,
                      &S::compute_flag, &S::collective_flag, &S::gridflag, &S::gridflag_6,
                      &S::gewaldflag, &S::gewaldflag_6, &S::minorder, &S::overlap_allowed,
                      &S::kewaldflag, &S::kx_ewald, &S::ky_ewald, &S::kz_ewald})
      to.*each = from.*each;
    for (auto each : {&S::slab_volfactor, &S::wire_volfactor, &S::accuracy_absolute,
                      &S::accuracy_relative, &S::accuracy_real_6, &S::accuracy_kspace_6,
                      &S::g_ewald, &S::g_ewald_6, &S::splittol, &S::energy})
      to.*each = from.*each;
  }
};

}  // namespace rbsog
