// Where a slab and its grid cut the plane of a view.

/** The part of a convex polygon in which `height` is not negative. */
function clipped(polygon, height) {
  return polygon.flatMap((corner, n) => {
    const next = polygon[(n + 1) % polygon.length];
    return [height(corner) >= 0 && corner, crossing(corner, next, height)].filter(Boolean);
  });
}

function crossing(from, to, height) {
  const [a, b] = [height(from), height(to)];
  return (a >= 0) !== (b >= 0) && from.map((value, n) => value + (to[n] - value) * a / (a - b));
}

/** `toPatient` takes a point [x, y] of the plane to LPS. Returns the outline, and the lines between voxels. */
export function section(slab, toPatient) {
  const FAR = 1e4;
  const voxelsAlong = axis => point => {
    const mm = toPatient(point).reduce((sum, value, n) => sum + (value - slab.centre_mm[n]) * slab.axes[axis][n], 0);
    return (mm / slab.fov_mm[axis] + 0.5) * slab.matrix[axis];
  };
  let outline = [[-FAR, -FAR], [FAR, -FAR], [FAR, FAR], [-FAR, FAR]];
  slab.matrix.forEach((count, axis) => {
    outline = clipped(clipped(outline, voxelsAlong(axis)), point => count - voxelsAlong(axis)(point));
  });
  const lines = slab.matrix.flatMap((count, axis) => Array.from({length: count - 1}, (_, face) => {
    const height = point => voxelsAlong(axis)(point) - face - 1;
    return outline.map((corner, n) => crossing(corner, outline.at(n - 1), height)).filter(Boolean);
  }));
  return {outline, lines: lines.filter(ends => ends.length === 2)};
}
