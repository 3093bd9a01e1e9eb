import type { Problem } from '../../model/assessment.js';

export function problem(
  severity: Problem['severity'],
  subject: string,
  message: string,
  remedy: string | null = null,
): Problem {
  return { severity, subject, message, remedy };
}
