// The fix `rbsog`, which has Python plan each run.
#pragma once

#include "description.h"

#include "info.h"

#include <optional>

namespace LAMMPS_NS {  // LAMMPS exports these methods, but does not install their header
class NeighRequest {
 public:
  void apply_flags(int);
  void set_cutoff(double);
  void set_id(int);
};
}

namespace rbsog {

// What keeps us from standing in for the present solver, if anything does.
inline std::string obstacle(LAMMPS *lmp) {
  const Force &force = *lmp->force;
  bool served = false;
  for (std::string name : {"ewald", "ewald/disp", "pppm", "pppm/cg", "pppm/stagger", "pppm/tip4p",
                           "pppm/disp", "pppm/disp/tip4p"})
    served |= force.kspace_style == name || force.kspace_style == name + "/omp";
  if (lmp->kokkos) return "KOKKOS";
  if (!served) return std::string("kspace_style ") + force.kspace_style;
  if (force.pair && (force.pair->dispersionflag || force.pair->dipoleflag))
    return std::string("the long-range dispersion or dipoles of ") + force.pair_style;
  if (force.kspace->slabflag > 1 || force.kspace->wireflag) return "this kind of slab or wire";
  if (!lmp->atom->tag_enable) return "atoms without IDs";
  if (utils::strmatch(lmp->update->integrate_style, "split")) return "run_style verlet/split";
  if (!lmp->modify->get_fix_by_style("^tune/kspace").empty()) return "fix tune/kspace";
  return "";
}

// Put back the solver that the script named, if ours stands in for it.
inline void give_way(LAMMPS *lmp) {
  if (auto *ours = dynamic_cast<Solver *>(lmp->force->kspace)) {
    lmp->force->kspace = ours->hand_back();
    delete ours;
  }
}

// A fix is initialised after the pair style has asked for its lists, and before they are made.
// That is when Python decides which styles to take over. In a step the fix only follows rRESPA.
class Planner : public Fix {
 public:
  Planner(LAMMPS *lmp, int count, char **words) : Fix(lmp, count, words), link(links.at(lmp)) {
    scalar_flag = extscalar = global_freq = 1;  // scripts may still print f_rbsog, which is zero
  }

  int setmask() override { return FixConst::PRE_FORCE_RESPA | FixConst::PRE_REVERSE; }

  void init() override {
    restore_ghost_cutoff();
    if (solver()) {
      if (!neighbor->get_pair_requests().empty()) plan();  // `rerun` calls the fixes alone
    } else if (force->kspace && force->kspace != link.declined && update->whichflag &&
               !force->kspace_match("zero", 1)) {
      warn(obstacle(lmp));
    }
  }

  void init_list(int, NeighList *) override {
    for (auto [fix, cutoff] : solver()->plan.short_lists) neighbor->find_request(fix)->set_cutoff(cutoff);
  }

  void setup(int) override { restore_ghost_cutoff(); }
  void min_setup(int) override { restore_ghost_cutoff(); }

  void setup_pre_force_respa(int vflag, int level) override { pre_force_respa(vflag, level, 0); }
  void pre_force_respa(int, int level, int) override {
    if (solver()) solver()->enter_level(level);
  }
  void setup_pre_reverse(int eflag, int vflag) override { pre_reverse(eflag, vflag); }
  void pre_reverse(int eflag, int vflag) override {
    if (solver()) solver()->leave_level(eflag, vflag);
  }

 private:
  Link &link;
  std::optional<double> ghost_cutoff;  // the user's, while ours stands in for it

  Solver *solver() const { return dynamic_cast<Solver *>(force->kspace); }

  void plan() {
    Plan &plan = solver()->plan = Plan();
    solver()->enter_level(-1);  // an error may have ended the last run within a level
    find_parts(plan);
    const Description setup(lmp, *solver());
    Step &step = begin_step(lmp);
    step.setup = setup.text.c_str();
    call(lmp, step);
    if (plan.declined) return decline();
    for (Pair *style : plan.idle) make_idle(style);
    if (!plan.short_lists.empty() && update->whichflag) request_short_lists(plan);
    plan.exclusions = count_exclusions(*neighbor);
    plan.ready = true;
  }

  // An occasional list is never built. So the style goes on as ever, with its tail, its 1-4
  // coefficients and its restart data, but loops over no pairs. Under ewald/disp it has asked twice.
  void make_idle(Pair *style) {
    NeighRequest *request = neighbor->find_request(style);
    if (!request) return;
    request->apply_flags(NeighConst::REQ_OCCASIONAL);
    request->set_id(-1);  // which hides it from the search for another
    make_idle(style);
    request->set_id(0);
  }

  // LAMMPS ignores a cutoff that is shorter than its own. So we ask for one that is a hair longer,
  // which gets the list bins of its own, and shorten it in init_list. Until the run is set up, the
  // ghosts must reach as far. The hair tells one cutoff from another, so that LAMMPS renews the list.
  void request_short_lists(const Plan &plan) {
    const double usual = force->pair->cutforce + neighbor->skin;
    for (auto [fix, cutoff] : plan.short_lists)
      neighbor->find_request(fix)->set_cutoff(usual + 1e-9 * cutoff);
    neighbor->add_request(this, NeighConst::REQ_OCCASIONAL);
    ghost_cutoff = std::exchange(comm->cutghostuser, std::max(comm->cutghostuser, usual * (1 + 1e-9)));
  }

  void restore_ghost_cutoff() {
    if (ghost_cutoff) comm->cutghostuser = *std::exchange(ghost_cutoff, std::nullopt);
  }

  // LAMMPS's solver is initialised already. But whatever came before us may have noted the address
  // of ours, as compute pressure does.
  void decline() {
    give_way(lmp);
    link.declined = force->kspace;
    for (int n = 0; n < modify->ncompute; n++) modify->compute[n]->init();
    for (int n = 0; modify->fix[n] != this; n++) modify->fix[n]->init();
  }

  void warn(std::string what) {
    if (what.empty()) what = "a kspace_style that is given within a run";
    const std::string message = "rbsog cannot serve " + what;
    if (link.strict)
      error->all("rbsog", 0, message + ": drop --strict to let LAMMPS's own solver run");
    if (std::exchange(link.warned, what) != what && comm->me == 0)
      error->warning("rbsog", 0, message + ", so LAMMPS's own solver runs");
  }

  void find_parts(Plan &plan) {
    for (Pair *style : is_hybrid(*force) ? parts_of_hybrid() : std::vector{force->pair}) {
      Part &part = plan.parts.emplace_back(Part{style});
      if (utils::strmatch(force->pair_match_ptr(style), "^lj/cut/thole/long")) {
        part.short_range = plan.keep(make_lennard_jones_of(lmp, style));
        part.damping = plan.keep(make_thole_of(lmp, style));
      }
    }
  }

  // A hybrid sets a part's cutoffs only for the types that it gave to that part.
  std::vector<Pair *> parts_of_hybrid() {
    std::vector<Pair *> styles;
    for (const std::string &name : Info(lmp).get_available_styles("pair"))
      for (int n = 1; Pair *style = force->pair_match(name, 1, n); n++) {
        if (style == force->pair || std::count(styles.begin(), styles.end(), style)) break;
        styles.push_back(style);
      }
    for (int a = 1; a <= atom->ntypes; a++)
      for (int b = a; b <= atom->ntypes; b++) {
        for (Pair *style : styles) style->cutsq[a][b] = style->cutsq[b][a] = 0;
        force->pair->init_one(a, b);
      }
    return styles;
  }
};

}  // namespace rbsog
