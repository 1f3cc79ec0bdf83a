// Sky to screen and back, with north up and east left. Angles are degrees. Both give null where there is no answer.

const { sin, cos, asin, atan, atan2, sqrt, hypot, min, max, PI, SQRT2 } = Math;
export const RAD = PI / 180;
export const wrap = (ra) => ((ra % 360) + 360) % 360;

// Stereographic, so that a field looks the same at a pole or across RA 0. `radius` reaches the nearer edge.
export function fieldProjection({ ra, dec, radius }, width, height) {
  const scale = min(width, height) / 2 / Math.tan((radius * RAD) / 2);
  const [s0, c0] = [sin(dec * RAD), cos(dec * RAD)];
  return {
    reach: (2 * atan(hypot(width, height) / 2 / scale)) / RAD,
    arcsecPerPixel: (2 / scale / RAD) * 3600,
    project(lon, lat) {
      const [s, c, turn] = [sin(lat * RAD), cos(lat * RAD), (lon - ra) * RAD];
      const depth = 1 + s0 * s + c0 * c * cos(turn);
      if (depth < 0.05) return null;
      const k = scale / depth;
      return [width / 2 - k * c * sin(turn), height / 2 - k * (c0 * s - s0 * c * cos(turn))];
    },
    unproject(x, y) {
      const [u, v] = [(width / 2 - x) / scale, (height / 2 - y) / scale];
      const k = 2 / (1 + u * u + v * v);
      const [east, north, up] = [k * u, k * v, k - 1];
      const outward = up * c0 - north * s0;
      return [wrap(ra + atan2(east, outward) / RAD), atan2(up * s0 + north * c0, hypot(east, outward)) / RAD];
    },
  };
}

// Hammer's equal-area projection, with RA 180 in the middle.
export function wholeSkyProjection(width, height) {
  const scale = max(1, min((width - 76) / (4 * SQRT2), (height - 40) / (2 * SQRT2)));
  return {
    reach: 180,
    whole: true,
    project(lon, lat) {
      const half = (((lon === 360 ? lon : wrap(lon)) - 180) * RAD) / 2;
      const k = (scale * SQRT2) / sqrt(1 + cos(lat * RAD) * cos(half));
      return [width / 2 - 2 * k * cos(lat * RAD) * sin(half), height / 2 - k * sin(lat * RAD)];
    },
    unproject(x, y) {
      const [u, v] = [(width / 2 - x) / scale, (height / 2 - y) / scale];
      if ((u * u) / 8 + (v * v) / 2 > 1) return null;
      const z = sqrt(1 - (u * u) / 16 - (v * v) / 4);
      return [180 + (2 * atan2(z * u, 2 * (2 * z * z - 1))) / RAD, asin(max(-1, min(1, z * v))) / RAD];
    },
  };
}
